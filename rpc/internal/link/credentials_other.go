//go:build !linux && !darwin

package link

import "errors"

func credentials(int) (Credentials, error) { return Credentials{}, errors.ErrUnsupported }
