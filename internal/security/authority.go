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
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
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
	Hosts    []string // further names and addresses of a node; by default those that it had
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
	// A certificate is no good once its authority has run out, and warnings go by the holder's date.
	if end := a.signer.Leaf.NotAfter; end.Before(template.NotAfter) {
		template.NotAfter = end
	}
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	files := []file{{authorityFile, a.trusted, public}}
	if r.Role == Node {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		if len(r.Hosts) == 0 {
			r.Hosts = hostsIn(dir)
		}
		hosts := append([]string{ServerName, "localhost", "127.0.0.1", "::1"}, r.Hosts...)
		slices.Sort(hosts)
		for _, host := range slices.Compact(hosts) {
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

// hostsIn returns the names and addresses in a holder's present certificate, if it has one that can be read.
func hostsIn(dir string) (hosts []string) {
	text, _ := readText(filepath.Join(dir, certFile))
	block, _ := pem.Decode([]byte(text))
	if block == nil {
		return nil
	}
	cert, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return nil
	}
	for _, ip := range cert.IPAddresses {
		hosts = append(hosts, ip.String())
	}
	return append(hosts, cert.DNSNames...)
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
