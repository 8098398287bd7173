package security

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// The files of a credentials directory. The first three are named as in a
// Kubernetes TLS secret.
const (
	authorityFile = "ca.crt"
	certFile      = "tls.crt"
	keyFile       = "tls.key"
	gossipFile    = "gossip.key"
)

const (
	gossipKeySize = 32
	maxFileSize   = 1 << 20
)

// Credentials are one holder's certificate and key, and the authorities that it
// trusts. Every handshake uses what the files hold at that moment, so replacing
// them needs no restart.
type Credentials struct {
	dir    string
	logger *slog.Logger

	mu      sync.Mutex
	files   pemFiles // as last read, whether or not they were sound
	current *identity
}

type pemFiles struct{ authority, cert, key string }

type identity struct {
	cert  tls.Certificate
	roots *x509.CertPool
}

// Load reads a directory that `tarn certs` made. The logger, which may be nil,
// hears of reloads.
func Load(dir string, logger *slog.Logger) (*Credentials, error) {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	files, err := readPEMFiles(dir)
	if err != nil {
		return nil, fmt.Errorf("%w; a TLS directory holds %s, %s and %s, like node/, admin/ and client/ from `tarn certs`",
			err, authorityFile, certFile, keyFile)
	}
	id, err := files.parse()
	if err != nil {
		return nil, fmt.Errorf("TLS directory %s: %w; issue a new one with `tarn certs`", dir, err)
	}
	return &Credentials{dir: dir, logger: logger, files: files, current: id}, nil
}

// LoadNode is Load for a node. It refuses a certificate of another role.
func LoadNode(dir string, logger *slog.Logger) (*Credentials, error) {
	c, err := Load(dir, logger)
	if err != nil {
		return nil, err
	}
	if role := c.Role(); role != Node {
		return nil, fmt.Errorf("the certificate in %s has the role %s and cannot run a node: use node/ from `tarn certs`", dir, role)
	}
	return c, nil
}

// Role returns the holder's own role.
func (c *Credentials) Role() Role { return roleOf(c.identity().cert.Leaf) }

// Expiry returns when the holder's certificate runs out.
func (c *Credentials) Expiry() time.Time { return c.identity().cert.Leaf.NotAfter }

// GossipKey reads the key that encrypts gossip. Only nodes have it.
func (c *Credentials) GossipKey() ([]byte, error) {
	path := filepath.Join(c.dir, gossipFile)
	text, err := readText(path)
	if err != nil {
		return nil, fmt.Errorf("%w; copy it from node/ of `tarn certs`", err)
	}
	key, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil || len(key) != gossipKeySize {
		return nil, fmt.Errorf("%s is not %d bytes in base64; copy it again from node/ of `tarn certs`", path, gossipKeySize)
	}
	return key, nil
}

// ServerConfig accepts only peers of this cluster whose role is least or above.
func (c *Credentials) ServerConfig(least Role) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		SessionTicketsDisabled: true,
		ClientAuth:             tls.RequireAnyClientCert, // verified below, against the current authorities
		GetCertificate:         func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &c.identity().cert, nil },
		VerifyConnection: func(state tls.ConnectionState) error {
			return c.identity().verify(state.PeerCertificates, x509.ExtKeyUsageClientAuth, least)
		},
	}
}

// ClientConfig connects only to nodes of this cluster.
func (c *Credentials) ClientConfig() *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		InsecureSkipVerify:   true, // verified below, by authority and role instead of host name
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &c.identity().cert, nil },
		VerifyConnection: func(state tls.ConnectionState) error {
			return c.identity().verify(state.PeerCertificates, x509.ExtKeyUsageServerAuth, Node)
		},
	}
}

// identity returns the newest sound contents of the directory. Files are
// replaced one at a time, so a set that does not fit together is no failure.
func (c *Credentials) identity() *identity {
	c.mu.Lock()
	defer c.mu.Unlock()
	files, err := readPEMFiles(c.dir)
	if files == c.files {
		return c.current
	}
	c.files = files
	var id *identity
	if err == nil {
		id, err = files.parse()
	}
	if err != nil {
		c.logger.Warn("keeping the previous certificate", "dir", c.dir, "error", err)
		return c.current
	}
	c.logger.Info("reloaded the certificate", "dir", c.dir, "expires", id.cert.Leaf.NotAfter)
	c.current = id
	return id
}

func readPEMFiles(dir string) (files pemFiles, err error) {
	if files.authority, err = readText(filepath.Join(dir, authorityFile)); err != nil {
		return files, err
	}
	if files.cert, err = readText(filepath.Join(dir, certFile)); err != nil {
		return files, err
	}
	files.key, err = readText(filepath.Join(dir, keyFile))
	return files, err
}

func (f pemFiles) parse() (*identity, error) {
	id := &identity{roots: x509.NewCertPool()}
	if !id.roots.AppendCertsFromPEM([]byte(f.authority)) {
		return nil, fmt.Errorf("%s holds no certificate", authorityFile)
	}
	var err error
	if id.cert, err = tls.X509KeyPair([]byte(f.cert), []byte(f.key)); err != nil {
		return nil, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
	}
	chain, err := x509.ParseCertificates(bytes.Join(id.cert.Certificate, nil))
	if err == nil {
		err = id.verify(chain, x509.ExtKeyUsageClientAuth, Client)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", certFile, err)
	}
	return id, nil
}

func (id *identity) verify(chain []*x509.Certificate, usage x509.ExtKeyUsage, least Role) error {
	if len(chain) == 0 {
		return errors.New("no certificate was presented")
	}
	options := x509.VerifyOptions{Roots: id.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	leaf := chain[0]
	_, err := leaf.Verify(options)
	if errors.As(err, new(x509.UnknownAuthorityError)) {
		return fmt.Errorf("certificate %q belongs to another cluster: %w", leaf.Subject.CommonName, err)
	}
	if role := roleOf(leaf); role < least {
		return fmt.Errorf("certificate %q has the role %s, and this needs %s", leaf.Subject.CommonName, role, least)
	}
	return err
}
