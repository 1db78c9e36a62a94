package mockstore

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// PageSize is the length of a listing's pages: short, so that most listings have several.
	PageSize = 3
	minPart  = 5 << 20
)

// Refuse answers with an error as S3 does.
func Refuse(w http.ResponseWriter, status int, code, message string) {
	w.WriteHeader(status)
	answer(w, "Error", struct{ Code, Message string }{code, message})
}

func answer(w io.Writer, name string, body any) {
	_ = xml.NewEncoder(w).EncodeElement(body, xml.StartElement{Name: xml.Name{Local: name}})
}

func (s *Server) list(w http.ResponseWriter, query url.Values) {
	type content struct {
		Key, LastModified string
		Size              int
	}
	var page struct {
		EncodingType          string
		IsTruncated           bool
		NextContinuationToken string `xml:",omitempty"`
		Contents              []content
		CommonPrefixes        []struct{ Prefix string }
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	prefix, last := query.Get("prefix"), query.Get("continuation-token")
	for _, key := range slices.Sorted(maps.Keys(s.objects)) {
		rest, below := strings.CutPrefix(key, prefix)
		dir, _, deeper := strings.Cut(rest, "/")
		if deeper {
			key = prefix + dir + "/"
		}
		if !below || key <= last {
			continue
		}
		if len(page.Contents)+len(page.CommonPrefixes) == PageSize {
			page.IsTruncated, page.NextContinuationToken = true, last
			break
		}
		if last = key; deeper {
			page.CommonPrefixes = append(page.CommonPrefixes, struct{ Prefix string }{url.QueryEscape(key)})
		} else {
			o := s.objects[key]
			page.Contents = append(page.Contents, content{url.QueryEscape(key), o.modified.UTC().Format(time.RFC3339), len(o.data)})
		}
	}
	page.EncodingType = "url"
	answer(w, "ListBucketResult", page)
}

func (s *Server) write(w http.ResponseWriter, r *http.Request, key string) {
	body, err := io.ReadAll(r.Body)
	sum := md5.Sum(body)
	if want := r.Header.Get("Content-MD5"); err != nil || want != "" && want != base64.StdEncoding.EncodeToString(sum[:]) {
		Refuse(w, http.StatusBadRequest, "BadDigest", "The Content-MD5 you specified did not match what we received.")
		return
	}
	o, query := newObject(body), r.URL.Query()
	s.mu.Lock()
	defer s.mu.Unlock()
	old, exists := s.objects[key]
	switch match := r.Header.Get("If-Match"); {
	case query.Has("uploads"):
		s.started++
		s.uploads[strconv.Itoa(s.started)] = map[int]object{}
		answer(w, "InitiateMultipartUploadResult", struct {
			ID int `xml:"UploadId"`
		}{s.started})
	case query.Has("uploadId"):
		s.multipart(w, r.Method, query, key, o)
	case r.Method == http.MethodDelete:
		delete(s.objects, key)
		w.WriteHeader(http.StatusNoContent)
	case match != "" && !exists:
		Refuse(w, http.StatusNotFound, "NoSuchKey", "The specified key does not exist.")
	case match != "" && match != old.etag, r.Header.Get("If-None-Match") == "*" && exists:
		Refuse(w, http.StatusPreconditionFailed, "PreconditionFailed", "At least one of the pre-conditions you specified did not hold")
	default:
		s.objects[key] = o
		w.Header().Set("ETag", o.etag)
	}
}

func (s *Server) multipart(w http.ResponseWriter, method string, query url.Values, key string, body object) {
	id := query.Get("uploadId")
	parts := s.uploads[id]
	switch {
	case parts == nil:
		Refuse(w, http.StatusNotFound, "NoSuchUpload", "The specified upload does not exist.")
	case method == http.MethodDelete:
		delete(s.uploads, id)
		w.WriteHeader(http.StatusNoContent)
	case method == http.MethodPut:
		number, _ := strconv.Atoi(query.Get("partNumber"))
		parts[number] = body
		w.Header().Set("ETag", body.etag)
	default:
		var listed struct {
			Part []struct {
				PartNumber int
				ETag       string
			}
		}
		_ = xml.Unmarshal(body.data, &listed)
		var data []byte
		sums := md5.New()
		for i, p := range listed.Part {
			part := parts[p.PartNumber]
			if p.ETag != part.etag || i < len(listed.Part)-1 && len(part.data) < minPart {
				Refuse(w, http.StatusBadRequest, "InvalidPart", "A part is missing or too small.")
				return
			}
			sum := md5.Sum(part.data)
			sums.Write(sum[:])
			data = append(data, part.data...)
		}
		s.objects[key] = object{data, fmt.Sprintf(`"%x-%d"`, sums.Sum(nil), len(listed.Part)), time.Now()}
		delete(s.uploads, id)
		answer(w, "CompleteMultipartUploadResult", struct{ ETag string }{s.objects[key].etag})
	}
}
