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

var errCacheLocked = errors.New("another process keeps the shared row cache locked")

// revalidation is one run of a scheme.
type revalidation struct {
	cache   *cache
	ctx     context.Context
	service tarnpb.CachingClient
	since   rowid.Cursor

	rows, groups []uint64       // those in the cache, sorted
	changes      []rowid.Change // heard so far
}

// run returns what to invalidate so that the cache is current up to the report's cursor.
func (v *revalidation) run(r report) ([]rowid.Change, error) {
	ids, ok := v.cache.rows.Survey()
	if !ok {
		return nil, errCacheLocked
	}
	slices.Sort(ids)
	for _, id := range ids {
		v.rows = append(v.rows, uint64(id))
		v.groups = append(v.groups, uint64(id.Group()))
	}
	v.groups = slices.Compact(v.groups)

	v.cache.revalidationBytes.Add(uint64(r.bytes))
	if err := v.apply(v.cache.options.Revalidation, r.Cursor); err != nil {
		return nil, err
	}
	v.cache.revalidations.Add(1)
	return v.changes, nil
}

func (v *revalidation) apply(scheme Revalidation, to rowid.Cursor) error {
	if scheme == AutoRevalidation {
		missed := to.Ahead(v.since)
		if missed <= uint64(len(v.groups)/2) && v.catchUp(to) {
			return nil
		}
		scheme = choose(missed, len(v.rows), len(v.groups))
	}
	switch scheme {
	case SCC:
		return inParts(v.rows, v.askAboutRows)
	case OnePCV:
		return inParts(v.groups, v.askForRowsIn)
	case BCV:
		return inParts(v.groups, v.askTogether)
	}
	suspects, err := v.rowsInChangedGroups()
	if err != nil {
		return err
	}
	if scheme == TwoPCV {
		return inParts(suspects, v.askAboutRows)
	}
	for _, row := range suspects { // SGC drops them unasked
		v.changes = append(v.changes, rowid.Change{Row: rowid.ID(row), Outdated: rowid.AnyVersion})
	}
	return nil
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
	r, err := v.cache.report(v.ctx, v.service, v.since, rpc.MaxChanges)
	if err != nil || r.Changes == nil || to.Ahead(r.Cursor) > 0 {
		return false
	}
	v.cache.revalidationBytes.Add(uint64(r.bytes))
	v.changes = rpc.FromChanges(r.Changes)
	return true
}

func (v *revalidation) rowsInChangedGroups() (suspects []uint64, err error) {
	err = inParts(v.groups, func(groups []uint64) error {
		answer, err := v.ask(&tarnpb.Question{Groups: groups, ByGroup: true})
		for _, row := range v.rows {
			if _, changed := slices.BinarySearch(answer.GetGroups(), uint64(rowid.ID(row).Group())); changed {
				suspects = append(suspects, row)
			}
		}
		return err
	})
	return suspects, err
}

// inParts asks about as many rows or groups at a time as a message takes.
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

func (v *revalidation) askForRowsIn(groups []uint64) error {
	_, err := v.ask(&tarnpb.Question{Groups: groups})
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

// askTogether waits for its turn, and strikes out the groups that answers to others cover meanwhile.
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
	v.cache.countMessages(1)
	v.cache.revalidationBytes.Add(uint64(proto.Size(message)))
}
