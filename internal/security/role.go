// Package security issues and checks the certificates of a cluster.
//
// Each cluster has its own certificate authority. A certificate's role is its
// subject's organizational unit. Host names play no part: whoever holds a node
// certificate of the cluster is one of its nodes, wherever it runs.
package security

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
)

// Role says what a certificate's holder may do. Each role includes those below it.
type Role uint8

const (
	// Nobody is the role of a certificate that names none.
	Nobody Role = iota
	// Client may read and write tables and blobs.
	Client
	// Admin may also inspect and change the cluster.
	Admin
	// Node may also join the cluster and serve.
	Node
)

var roleNames = [...]string{Nobody: "none", Client: "client", Admin: "admin", Node: "node"}

func (r Role) String() string { return roleNames[r] }

// ParseRole reads a role's name.
func ParseRole(name string) (Role, error) {
	for role := Client; role <= Node; role++ {
		if name == role.String() {
			return role, nil
		}
	}
	return Nobody, fmt.Errorf("unknown role %q: use node, admin or client", name)
}

// PeerRole returns the role of the other end of a connection that was made
// with a ServerConfig or a ClientConfig.
func PeerRole(state tls.ConnectionState) Role {
	if len(state.PeerCertificates) == 0 {
		return Nobody
	}
	return roleOf(state.PeerCertificates[0])
}

func roleOf(cert *x509.Certificate) Role {
	if len(cert.Subject.OrganizationalUnit) != 1 {
		return Nobody
	}
	role, _ := ParseRole(cert.Subject.OrganizationalUnit[0]) // an unknown name is Nobody
	return role
}
