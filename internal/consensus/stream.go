package consensus

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/tarn-db/tarn/internal/mesh"
)

// appendPause separates the tries at reaching a voter.
const appendPause = 100 * time.Millisecond

// Server is a replica and the mesh address of its node.
type Server struct{ ID, Addr string }

// address holds the ID too, so that whoever dials says which replica it means.
func (s Server) address() raft.ServerAddress { return raft.ServerAddress(s.Addr + "/" + s.ID) }

func serverAt(address raft.ServerAddress) Server {
	addr, id, _ := strings.Cut(string(address), "/")
	return Server{id, addr}
}

// service names something of one replica. Raft itself checks neither cluster
// nor recipient; this way the mesh refuses another volume, another generation,
// and traffic for a replica that the node has since forgotten.
func (r *Replica) service(kind, id string) string {
	return fmt.Sprintf("%s/%d/%s", kind, r.config.Generation, id)
}

// persistent repeats a failed append itself. Raft would pause for longer after
// each failure, up to ten seconds, in which a voter that is back counts for nothing.
type persistent struct {
	*raft.NetworkTransport
	replica *Replica
}

func (p persistent) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	for r := p.replica; ; {
		err := p.NetworkTransport.AppendEntries(id, to, request, reply)
		wanted := err != nil && r.reigns.Load() && r.raft.CurrentTerm() == request.Term && slices.Contains(r.Voters(), serverAt(to))
		if !wanted || !sleep(r.ctx, appendPause) {
			return err
		}
	}
}

// stream is Raft's StreamLayer on the mesh.
type stream struct {
	replica *Replica
	inbox   *mesh.Inbox
}

func newStream(r *Replica) stream {
	return stream{r, r.config.Mesh.Inbox(r.service("raft", r.config.ID))}
}

func (s stream) Dial(address raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(s.replica.ctx, timeout)
	defer cancel()
	to := serverAt(address)
	conn, err := s.replica.config.Mesh.Dial(ctx, to.Addr, s.replica.service("raft", to.ID))
	if err != nil {
		return nil, err
	}
	return s.guard(conn), nil
}

func (s stream) Accept() (net.Conn, error) {
	select {
	case conn := <-s.inbox.Conns:
		return s.guard(conn), nil
	case <-s.inbox.Closed:
		return nil, net.ErrClosed
	}
}

func (s stream) Addr() net.Addr { return mesh.Addr(s.replica.self().address()) }

func (s stream) Close() error {
	s.inbox.Close()
	return nil
}

func (s stream) guard(conn net.Conn) net.Conn {
	return guarded{conn, s.replica.store, context.AfterFunc(s.replica.ctx, func() { conn.Close() })}
}

// guarded is a connection that ends with the replica, and says nothing that its disk does not back.
type guarded struct {
	net.Conn
	store  *store
	forget func() bool
}

func (g guarded) Write(p []byte) (int, error) {
	if err := g.store.beforeSpeaking(); err != nil {
		return 0, err
	}
	return g.Conn.Write(p)
}

func (g guarded) Close() error {
	g.forget()
	return g.Conn.Close()
}
