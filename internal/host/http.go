package host

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"os"
	"time"

	"github.com/tarn-db/tarn/internal/metrics"
	"github.com/tarn-db/tarn/internal/security"
	"github.com/tarn-db/tarn/internal/statuspage"
)

// ProcessHeader carries the node's process ID in the answers of /readyz.
const ProcessHeader = "Tarn-Process"

const (
	httpReadTimeout = 10 * time.Second
	httpIdleTimeout = 2 * time.Minute
	maxHTTPHeader   = 16 << 10
)

func (h *Host) newHTTPServer() *http.Server {
	mux := http.NewServeMux()
	route := func(pattern string, least security.Role, handler http.HandlerFunc) {
		mux.HandleFunc("GET "+pattern, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Content-Type-Options", "nosniff")
			if r.TLS != nil && security.PeerRole(*r.TLS) < least {
				http.Error(w, fmt.Sprintf("this needs a certificate with the role %s", least), http.StatusForbidden)
				return
			}
			handler(w, r)
		})
	}
	route("/healthz", security.Nobody, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	route("/readyz", security.Nobody, h.answerReady)
	route("/metrics", security.Client, metrics.Handler(h.reading).ServeHTTP)
	route("/", security.Admin, statuspage.Serve)
	route("/status.json", security.Admin, h.answerStatus)
	if h.config.Pprof {
		route("/debug/pprof/", security.Admin, pprof.Index)
		route("/debug/pprof/profile", security.Admin, pprof.Profile)
		route("/debug/pprof/trace", security.Admin, pprof.Trace)
	}
	return &http.Server{
		Handler: mux, ReadHeaderTimeout: httpReadTimeout, IdleTimeout: httpIdleTimeout, MaxHeaderBytes: maxHTTPHeader,
		ErrorLog: slog.NewLogLogger(h.log.Handler(), slog.LevelDebug),
	}
}

// serveHTTP lets in callers without a certificate, as health probes have none.
// One that is shown is verified.
func (h *Host) serveHTTP() error {
	if h.credentials == nil {
		return h.ports.httpServer.Serve(h.ports.http)
	}
	config := h.credentials.ServerConfig(security.Client)
	verify := config.VerifyConnection
	config.ClientAuth = tls.RequestClientCert
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if len(state.PeerCertificates) == 0 {
			return nil
		}
		return verify(state)
	}
	return h.ports.httpServer.Serve(tls.NewListener(h.ports.http, config))
}

func (h *Host) answerReady(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set(ProcessHeader, fmt.Sprint(os.Getpid()))
	if why := h.Why(); why != "" {
		http.Error(w, why, http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (h *Host) answerStatus(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(h.Overview(r.Context())) // it fails only if the caller has gone
}
