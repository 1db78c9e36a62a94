package ranged

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"github.com/tensorbop/tensorbop/mmap"
)

// A Version is what a reply says of the content that it carries. Any field may be empty.
type Version struct {
	ETag     string // as the server sent it
	ID       string // in a bucket that keeps versions
	Modified string
}

func versionOf(h http.Header) Version {
	v := Version{h.Get("ETag"), cmp.Or(h.Get("X-Amz-Version-Id"), h.Get("X-Goog-Generation"), h.Get("X-Ms-Version-Id")), h.Get("Last-Modified")}
	if v.ID == "null" { // of every version in a bucket that keeps none
		v.ID = ""
	}
	return v
}

// StrongETag returns the ETag if it is of the kind that If-Match takes.
func (v Version) StrongETag() string {
	if !strings.HasPrefix(v.ETag, `"`) {
		return ""
	}
	return v.ETag
}

// String returns the most exact of the fields.
func (v Version) String() string {
	return cmp.Or(v.StrongETag(), v.ID, strings.TrimSpace(v.ETag+" "+v.Modified))
}

// check returns an error if a reply of version got is of other content than v.
func (v Version) check(got Version) error {
	for _, pair := range [][2]string{{v.ETag, got.ETag}, {v.ID, got.ID}, {v.Modified, got.Modified}} {
		switch was, is := strings.TrimPrefix(pair[0], "W/"), strings.TrimPrefix(pair[1], "W/"); {
		case was == "" || is == "":
		case was != is:
			return changed(fmt.Sprintf("its version went from %.80q to %.80q", strings.Trim(was, `"`), strings.Trim(is, `"`)))
		case pair[0] == v.StrongETag(): // the same bytes, even if they were uploaded again
			return nil
		}
	}
	return nil
}

// changed is the error for an object that is not what it was when it was opened.
type changed string

func (e changed) Error() string { return "replaced while it was being read: " + string(e) }
func (changed) Unwrap() error   { return mmap.ErrChanged }

// pin returns the version that a request must name.
func (o *object) pin() Version {
	if o.Commit != "" { // the servers behind a redirect each have ETags of their own
		return Version{}
	}
	return o.version
}

// checkReply returns an error unless a reply is of the version that was opened. A size is
// negative where it is unknown.
func (o *object) checkReply(r *reply, size int64) error {
	if size >= 0 && o.size >= 0 && size != o.size {
		return changed(fmt.Sprintf("its size went from %d to %d bytes", o.size, size))
	}
	return o.pin().check(versionOf(r.Header))
}

// asChange explains the statuses that an object which opened can only get by changing.
func asChange(err error) error {
	switch StatusOf(err) {
	case http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		return changed("the server has another version")
	case http.StatusNotFound:
		return fmt.Errorf("%w: %w", changed("it is gone"), err)
	}
	return err
}
