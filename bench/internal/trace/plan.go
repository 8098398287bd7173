package trace

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"iter"
	"maps"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/tarn-db/tarn/bench/internal/workload"
)

const (
	// extentPages neighbouring pages of a trace stay neighbours on the volume.
	extentPages = 64
	// maxExtents bounds a Plan's memory, and its volume to 4 TiB, nearly all holes.
	maxExtents = 1 << 24
	// maxVolumes bounds the names that a Plan keeps.
	maxVolumes = 1 << 16
	// maxTxnAccesses splits a long request into several transactions.
	maxTxnAccesses = 64
)

// extent is extentPages neighbouring pages of one of the trace's volumes.
type extent struct {
	volume int
	number uint64
}

func compareExtents(a, b extent) int {
	return cmp.Or(cmp.Compare(a.volume, b.volume), cmp.Compare(a.number, b.number))
}

// Plan lays a trace's volumes out on one, in order and without their gaps. Its
// memory grows with the extents that the trace touches, not with its length.
type Plan struct {
	*File
	Accesses, Writes, Distinct uint64

	volumes map[string]int
	places  map[extent]int // index into extents
	extents []placed
}

// placed is an extent in its place on the plan's volume.
type placed struct {
	volume int
	before uint64 // distinct pages in the extents before this one
}

// Survey reads the whole trace, so that a damaged line shows before any run.
func Survey(ctx context.Context, f *File, progress io.Writer) (*Plan, error) {
	p := &Plan{File: f, volumes: map[string]int{}, places: map[extent]int{}}
	touched := map[extent]uint64{} // a bit for each page
	for r, err := range f.Requests(progress) {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, err
		}
		volume, known := p.volumes[r.Volume]
		if !known {
			volume = len(p.volumes)
			p.volumes[strings.Clone(r.Volume)] = volume
		}
		for i := range uint64(r.Pages) {
			page := r.First + i
			touched[extent{volume, page / extentPages}] |= 1 << (page % extentPages)
		}
		p.Accesses += uint64(r.Pages)
		if r.Write {
			p.Writes += uint64(r.Pages)
		}
		if len(touched) > maxExtents || len(p.volumes) > maxVolumes {
			return nil, fmt.Errorf("%s touches more than %d extents of %d pages, or more than %d volumes: replay a part of it",
				f.Path, maxExtents, extentPages, maxVolumes)
		}
	}
	if p.Accesses == 0 {
		return nil, fmt.Errorf("%s: the trace is empty: it has no reads or writes", f.Path)
	}
	for _, e := range slices.SortedFunc(maps.Keys(touched), compareExtents) {
		p.places[e] = len(p.extents)
		p.extents = append(p.extents, placed{e.volume, p.Distinct})
		p.Distinct += uint64(bits.OnesCount64(touched[e]))
	}
	return p, nil
}

// Pages returns the size of the volume that the trace needs.
func (p *Plan) Pages() int { return len(p.extents) * extentPages }

// Volumes returns the number of volumes that the trace names.
func (p *Plan) Volumes() int { return len(p.volumes) }

// Routing says which node gets a request.
type Routing struct {
	Nodes       int
	ByVolume    bool    // or else by range, with as many distinct pages for each node
	Locality    float64 // the share of requests that go to their home node
	Seed        uint64
	MaxAccesses int // if set, lowers the limit on a transaction's accesses to suit a small pool
}

// Home returns the node to which a page of the plan is local.
func (p *Plan) Home(r Routing, page uint64) int {
	e := p.extents[min(page/extentPages, uint64(len(p.extents)-1))]
	if r.ByVolume {
		return e.volume % r.Nodes
	}
	return int(e.before * uint64(r.Nodes) / p.Distinct)
}

// Txns streams the trace as routed transactions on the plan's pages. Each
// request is a transaction. A saved workload keeps its own, and their nodes.
func (p *Plan) Txns(routing Routing) iter.Seq2[workload.Txn, error] {
	return func(yield func(workload.Txn, error) bool) {
		random := rand.New(rand.NewPCG(routing.Seed, 0))
		var t workload.Txn
		var savedTxn uint64
		longest := min(cmp.Or(routing.MaxAccesses, maxTxnAccesses), maxTxnAccesses)
		for r, err := range p.Requests(io.Discard) {
			if err != nil {
				yield(workload.Txn{}, err)
				return
			}
			for i := range uint64(r.Pages) {
				page, ok := p.page(r.Volume, r.First+i)
				if !ok {
					yield(workload.Txn{}, fmt.Errorf("%s changed while it was being replayed", p.Path))
					return
				}
				begins := i == 0 && (r.Txn == 0 || r.Txn != savedTxn)
				if len(t.Accesses) == longest || begins && len(t.Accesses) > 0 {
					if !yield(t, nil) {
						return
					}
					t.Accesses = nil
				}
				if begins {
					t.Node, savedTxn = p.route(routing, r, page, random), r.Txn
				}
				t.Accesses = append(t.Accesses, workload.Access{Page: page, Record: r.Record, Update: r.Write})
			}
		}
		yield(t, nil)
	}
}

func (p *Plan) page(volumeName string, page uint64) (uint64, bool) {
	volume, known := p.volumes[volumeName]
	place, found := p.places[extent{volume, page / extentPages}]
	return uint64(place)*extentPages + page%extentPages, known && found
}

func (p *Plan) route(routing Routing, r Request, page uint64, random *rand.Rand) int {
	if r.Txn != 0 {
		return r.Node % routing.Nodes
	}
	home := p.Home(routing, page)
	if routing.Nodes == 1 || random.Float64() < routing.Locality {
		return home
	}
	return (home + 1 + random.IntN(routing.Nodes-1)) % routing.Nodes
}
