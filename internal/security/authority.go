package security

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

const (
	// DefaultValidity is how long a holder's certificate lasts.
	DefaultValidity = 365 * 24 * time.Hour
	// ServerName is in every node certificate, for tools that must check a host name.
	ServerName = "tarn"

	authorityKeyFile  = "ca.key"
	authorityValidity = 10 * DefaultValidity
	clockSkew         = time.Hour
)

var (
	holderName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)
	hostName   = regexp.MustCompile(`^(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$`)
)

// Request describes a certificate to issue.
type Request struct {
	Name     string // of the holder, and of its directory
	Role     Role
	Hosts    []string // further names and addresses of a node
	Validity time.Duration
	Renew    bool // replace the holder's certificate if it has one
}

// Standard returns a request for each role, named after it.
func Standard() []Request {
	var requests []Request
	for _, role := range []Role{Node, Admin, Client} {
		requests = append(requests, Request{Name: role.String(), Role: role, Validity: DefaultValidity})
	}
	return requests
}

// Issue writes the credentials of each request to dir/Name. It first makes the
// cluster's authority and gossip key in dir, unless they are there. If it
// refuses one request it writes nothing.
func Issue(dir string, requests ...Request) error {
	for _, r := range requests {
		if err := r.check(dir); err != nil {
			return err
		}
	}
	a, err := openAuthority(dir)
	if err != nil {
		return err
	}
	for _, r := range requests {
		if err := a.issue(filepath.Join(dir, r.Name), r); err != nil {
			return err
		}
	}
	return nil
}

func (r Request) check(dir string) error {
	if !holderName.MatchString(r.Name) {
		return fmt.Errorf("name %q: use up to 63 letters, digits, '-' and '_'", r.Name)
	}
	if r.Validity <= 0 || r.Validity > authorityValidity {
		return fmt.Errorf("a certificate must last between 1 and %d days", authorityValidity/(24*time.Hour))
	}
	for _, host := range r.Hosts {
		if net.ParseIP(host) == nil && !hostName.MatchString(host) {
			return fmt.Errorf("host %q is neither a name nor an IP address; leave out any port", host)
		}
	}
	if path := filepath.Join(dir, r.Name, certFile); exists(path) && !r.Renew {
		return fmt.Errorf("%s exists: pass --renew to replace it, or --role and --name to add another holder", path)
	}
	return nil
}

type authority struct {
	signer    tls.Certificate
	trusted   string // ca.crt: during a change of authority it holds the old one too
	gossipKey string
}

func openAuthority(dir string) (*authority, error) {
	certPath, keyPath, gossipPath := filepath.Join(dir, authorityFile), filepath.Join(dir, authorityKeyFile), filepath.Join(dir, gossipFile)
	if !exists(certPath) && !exists(keyPath) {
		if err := createAuthority(dir); err != nil {
			return nil, err
		}
	}
	trusted, certErr := readText(certPath)
	key, keyErr := readText(keyPath)
	gossipKey, gossipErr := readText(gossipPath)
	for _, err := range []error{certErr, keyErr, gossipErr} {
		if err != nil {
			return nil, fmt.Errorf("%w; name the directory that `tarn certs` first made, or an empty one for a new cluster", err)
		}
	}
	signer, err := tls.X509KeyPair([]byte(trusted), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("the authority in %s: %w", dir, err)
	}
	return &authority{signer: signer, trusted: trusted, gossipKey: gossipKey}, nil
}

func createAuthority(dir string) error {
	template := newTemplate(pkix.Name{CommonName: "Tarn cluster " + rand.Text()[:8]}, authorityValidity)
	template.IsCA, template.MaxPathLenZero, template.KeyUsage = true, true, x509.KeyUsageCertSign
	cert, key, err := sign(template, nil)
	if err != nil {
		return err
	}
	gossipKey := make([]byte, gossipKeySize)
	rand.Read(gossipKey)
	return writeFiles(dir,
		file{gossipFile, base64.StdEncoding.EncodeToString(gossipKey) + "\n", secret},
		file{authorityKeyFile, key, secret},
		file{authorityFile, cert, public})
}

func (a *authority) issue(dir string, r Request) error {
	template := newTemplate(pkix.Name{CommonName: r.Name, OrganizationalUnit: []string{r.Role.String()}}, r.Validity)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	files := []file{{authorityFile, a.trusted, public}}
	if r.Role == Node {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		for _, host := range append([]string{ServerName, "localhost", "127.0.0.1", "::1"}, r.Hosts...) {
			if ip := net.ParseIP(host); ip != nil {
				template.IPAddresses = append(template.IPAddresses, ip)
			} else {
				template.DNSNames = append(template.DNSNames, host)
			}
		}
		files = append(files, file{gossipFile, a.gossipKey, secret})
	}
	cert, key, err := sign(template, &a.signer)
	if err != nil {
		return err
	}
	return writeFiles(dir, append(files, file{keyFile, key, secret}, file{certFile, cert, public})...)
}

func newTemplate(subject pkix.Name, validity time.Duration) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{
		Subject:               subject,
		NotBefore:             now.Add(-clockSkew),
		NotAfter:              now.Add(validity),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
}

// sign makes a key and its certificate, in PEM. With no signer it signs itself.
func sign(template *x509.Certificate, signer *tls.Certificate) (certPEM, keyPEM string, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return "", "", err
	}
	if signer == nil {
		signer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, key.Public(), signer.PrivateKey)
	if err != nil {
		return "", "", err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return "", "", err
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})), nil
}

const (
	secret fs.FileMode = 0o600
	public fs.FileMode = 0o644
)

type file struct {
	name, text string
	mode       fs.FileMode
}

// writeFiles replaces each file in one step, since a node may be reading it.
func writeFiles(dir string, files ...file) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, f := range files {
		temp, err := os.CreateTemp(dir, ".new-*")
		if err != nil {
			return err
		}
		_, err = temp.WriteString(f.text)
		if err = errors.Join(err, temp.Chmod(f.mode), temp.Sync(), temp.Close()); err == nil {
			err = os.Rename(temp.Name(), filepath.Join(dir, f.name))
		}
		if err != nil {
			os.Remove(temp.Name())
			return err
		}
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
