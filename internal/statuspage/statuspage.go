// Package statuspage is the read-only page on a node's HTTP port. The browser
// draws it from /status.json, which holds no keys and no values.
package statuspage

import (
	"embed"
	"net/http"
	"path"
)

//go:embed site
var site embed.FS

// Serve answers for / and the files that the page refers to.
func Serve(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
	http.ServeFileFS(w, r, site, path.Join("site", r.URL.Path))
}
