package mockstore

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
)

// First applies a fault to the first n requests only.
func First(n int64, f Fault) Fault {
	var seen atomic.Int64
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if seen.Add(1) <= n {
			f(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// Status refuses each request. The headers are pairs of a name and a value.
func Status(status int, code, message string, headers ...string) Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		Refuse(w, status, code, message)
	}
}

// Rewrite lets send deliver the store's reply, whose headers are already in w.
func Rewrite(send func(w http.ResponseWriter, r *http.Request, status int, body []byte)) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		reply := httptest.NewRecorder()
		next.ServeHTTP(reply, r)
		for name, values := range reply.Header() {
			w.Header()[name] = values
		}
		send(w, r, reply.Code, reply.Body.Bytes())
	}
}

// Cut drops the connection after so many bytes of any longer body.
func Cut(after int) Fault {
	return Rewrite(func(w http.ResponseWriter, _ *http.Request, status int, body []byte) {
		w.WriteHeader(status)
		_, _ = w.Write(body[:min(after, len(body))])
		if len(body) > after {
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		}
	})
}

// Stall sends so many bytes of any longer body, and then waits for the client to leave.
func Stall(after int) Fault {
	return Rewrite(func(w http.ResponseWriter, r *http.Request, status int, body []byte) {
		w.WriteHeader(status)
		_, _ = w.Write(body[:min(after, len(body))])
		if len(body) > after {
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		}
	})
}
