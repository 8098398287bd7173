package sim

import (
	"slices"
	"time"

	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/wire"
)

// route is one direction between two nodes.
type route struct {
	cut  bool
	lag  time.Duration
	last time.Duration // when its latest message arrives, which keeps them in order
}

func (w *world) connected(a, b *node) bool { return !a.routes[b.index].cut && !b.routes[a.index].cut }

// Send implements wire.Transport.
func (r *run) Send(addr string, payload []byte) {
	w := r.w
	if r.dead {
		return
	}
	w.trace(uint64(r.node.index), payload[:min(len(payload), 64)])
	to := w.nodes[slices.IndexFunc(w.nodes, func(n *node) bool { return n.name == addr })]
	route := &r.node.routes[to.index]
	if lost := w.faults.at(atSend, r); r.dead || to != r.node && (lost || route.cut) {
		return
	}
	if w.log != nil {
		w.logMessage(r.node, to, payload)
	}
	payload, receiver := slices.Clone(payload), to.run
	route.last = max(route.last, w.now+route.lag+w.latency(10*time.Microsecond, 300*time.Microsecond))
	w.after(route.last-w.now, func() {
		receiver.do(func() { receiver.deliver(payload) })
	})
}

func (w *world) logMessage(from, to *node, payload []byte) {
	e, err := wire.Decode(payload)
	w.must(err)
	if image, ok := e.Message.(*wire.Image); ok {
		w.logf("%s > %s Image{Page:%d LSN:%d}", from.name, to.name, page.Image(image.Data).ID(), page.Image(image.Data).LSN())
	} else {
		w.logf("%s > %s %d/%d/%d %T%+v", from.name, to.name, e.Reign, e.Session, e.Sequence, e.Message, e.Message)
	}
}

// latency is mostly between lo and hi, and now and then far longer.
func (w *world) latency(lo, hi time.Duration) time.Duration {
	if w.chance(0.01) {
		return w.between(hi, 30*hi)
	}
	return w.between(lo, hi)
}
