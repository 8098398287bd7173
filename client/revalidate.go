package client

import (
	"context"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// Revalidation is how a row cache finds out what is still good after it has
// missed reports, or has moved to another node. The schemes are from Lim and
// Kang. A group is the rows whose keys differ only in their last byte.
type Revalidation uint8

const (
	// AutoRevalidation picks what should take the fewest bytes.
	AutoRevalidation Revalidation = iota
	// SCC asks about every cached row.
	SCC
	// SGC asks about groups, and drops the changed ones whole.
	SGC
	// OnePCV asks for the changed rows in its groups.
	OnePCV
	// TwoPCV asks about groups, and then about its rows in the changed ones.
	TwoPCV
	// BCV is OnePCV by turns: a client hears the answers to those ahead of it,
	// and asks only about the groups that are left.
	BCV
)

var errCacheLocked = errors.New("another process keeps the shared row cache locked")

// revalidation is one run of a scheme.
type revalidation struct {
	*cache
	ctx     context.Context
	service tarnpb.CachingClient
	since   rowid.Cursor
	changes []rowid.Change
}

// run returns what to invalidate so that the cache is current up to the report's cursor.
func (v *revalidation) run(r report) ([]rowid.Change, error) {
	ids, ok := v.rows.Survey()
	if !ok {
		return nil, errCacheLocked
	}
	slices.Sort(ids)
	var rows, groups []uint64
	for _, id := range ids {
		rows, groups = append(rows, uint64(id)), append(groups, uint64(id.Group()))
	}
	groups = slices.Compact(groups)

	v.revalidationBytes.Add(uint64(r.bytes))
	scheme := v.Revalidation
	if scheme == AutoRevalidation {
		missed := rowid.Cursor(r.Cursor).Ahead(v.since)
		if missed <= uint64(len(groups)/2) && v.catchUp(r.Cursor) {
			groups, rows = nil, nil
		}
		scheme = choose(missed, len(rows), len(groups))
	}
	err := v.apply(scheme, rows, groups)
	if err == nil {
		v.revalidations.Add(1)
	}
	return v.changes, err
}

// choose picks by bytes. Asking about a row or a group takes 8, and naming a changed row about 16.
func choose(missed uint64, rows, groups int) Revalidation {
	switch {
	case 2*missed+uint64(groups) < uint64(rows):
		return OnePCV
	case 2*groups < rows:
		return TwoPCV
	}
	return SCC
}

// catchUp has all the missed changes listed, up to a cursor or beyond, and reports whether that worked.
func (v *revalidation) catchUp(to rowid.Cursor) bool {
	r, err := v.report(v.ctx, v.service, v.since, rpc.MaxChanges)
	if err != nil || r.Changes == nil || to.Ahead(r.Cursor) > 0 {
		return false
	}
	v.revalidationBytes.Add(uint64(r.bytes))
	v.changes = rpc.FromChanges(r.Changes)
	return true
}

func (v *revalidation) apply(scheme Revalidation, rows, groups []uint64) error {
	switch scheme {
	case SCC:
		return inParts(rows, v.askAboutRows)
	case OnePCV:
		return inParts(groups, func(part []uint64) error {
			_, err := v.ask(&tarnpb.Question{Groups: part})
			return err
		})
	case BCV:
		return inParts(groups, v.askTogether)
	}

	var suspects []uint64
	err := inParts(groups, func(part []uint64) error {
		answer, err := v.ask(&tarnpb.Question{Groups: part, ByGroup: true})
		for _, row := range rows {
			if _, changed := slices.BinarySearch(answer.GetGroups(), uint64(rowid.ID(row).Group())); changed {
				suspects = append(suspects, row)
			}
		}
		return err
	})
	if scheme == TwoPCV && err == nil {
		return inParts(suspects, v.askAboutRows)
	}
	v.changes = append(v.changes, rpc.FromChanges(&tarnpb.Changes{Rows: suspects})...)
	return err
}

func inParts(all []uint64, ask func([]uint64) error) error {
	for part := range slices.Chunk(all, rpc.MaxChanges) {
		if err := ask(part); err != nil {
			return err
		}
	}
	return nil
}

func (v *revalidation) askAboutRows(rows []uint64) error {
	_, err := v.ask(&tarnpb.Question{Rows: rows})
	return err
}

func (v *revalidation) ask(question *tarnpb.Question) (*tarnpb.Answer, error) {
	question.Since = v.since
	v.count(question)
	answer, err := v.service.Revalidate(v.ctx, question)
	if err == nil {
		v.hear(answer)
	}
	return answer, err
}

func (v *revalidation) askTogether(groups []uint64) error {
	ctx, cancel := context.WithCancel(v.ctx)
	defer cancel()
	stream, err := v.service.RevalidateTogether(ctx)
	if err != nil {
		return err
	}
	// exchange sends a question, if there is one, and hears an answer.
	exchange := func(question *tarnpb.Question) (*tarnpb.Answer, error) {
		if question != nil {
			v.count(question)
			_ = stream.Send(question) // Recv says why a stream broke
		}
		answer, err := stream.Recv()
		if err == nil {
			v.hear(answer)
		}
		return answer, err
	}
	answer, err := exchange(&tarnpb.Question{Since: v.since})
	for ; err == nil && !answer.YourTurn; answer, err = exchange(nil) {
		groups = slices.DeleteFunc(groups, func(group uint64) bool {
			_, answered := slices.BinarySearch(answer.Groups, group)
			return answered
		})
		if len(groups) == 0 {
			return nil
		}
	}
	if err == nil {
		_, err = exchange(&tarnpb.Question{Groups: groups})
	}
	return err
}

func (v *revalidation) hear(answer *tarnpb.Answer) {
	v.count(answer)
	v.changes = append(v.changes, rpc.FromChanges(answer.Changes)...)
	if answer.All {
		v.changes = append(v.changes, everything...)
	}
}

func (v *revalidation) count(message proto.Message) {
	v.countMessages(1)
	v.revalidationBytes.Add(uint64(proto.Size(message)))
}
