// Package bearer checks the bearer token of a call or of an HTTP request.
package bearer

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"strings"
)

// Tokens are the tokens that a server accepts.
type Tokens []token

type token struct {
	digest   [sha256.Size]byte // compared in place of the token, to hide its length too
	identity string
}

// New returns the tokens that are the keys of identities.
func New(identities map[string]string) (tokens Tokens) {
	for secret, identity := range identities {
		tokens = append(tokens, token{sha256.Sum256([]byte(secret)), identity})
	}
	return tokens
}

var (
	errMissing = errors.New("the server requires a bearer token")
	errWrong   = errors.New("the bearer token is not valid")
)

// Check returns the identity of the token in an authorization header. The empty token
// never matches, and the time taken does not tell how much of a token was right.
func (tokens Tokens) Check(authorization string) (identity string, err error) {
	scheme, secret, _ := strings.Cut(authorization, " ")
	if secret = strings.TrimLeft(secret, " "); secret == "" || !strings.EqualFold(scheme, "Bearer") {
		return "", errMissing
	}
	digest, found := sha256.Sum256([]byte(secret)), -1
	for i := range tokens {
		found = subtle.ConstantTimeSelect(subtle.ConstantTimeCompare(digest[:], tokens[i].digest[:]), i, found)
	}
	if found < 0 {
		return "", errWrong
	}
	return tokens[found].identity, nil
}
