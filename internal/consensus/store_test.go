package consensus

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"pgregory.net/rapid"

	"github.com/tarn-db/tarn/internal/page"
)

var termKey = []byte("term")

func mustOpen(t rapid.TB, dir string) *store {
	s, err := openStore(dir, func(err error) { t.Error(err) }, func(time.Duration) {})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestStoreKeepsWhatRaftsOwnStoreKeeps(t *testing.T) {
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(root, "")
		must(t, err)
		s, model, next := mustOpen(t, dir), raft.NewInmemStore(), uint64(1)
		defer func() { s.close() }()
		for range rapid.IntRange(1, 8).Draw(t, "steps") {
			switch rapid.IntRange(0, 4).Draw(t, "step") {
			case 0:
				s.close()
				s = mustOpen(t, dir)
			case 1:
				first, last := uint64(1), rapid.Uint64Range(1, next).Draw(t, "edge")
				if rapid.Bool().Draw(t, "tail") {
					first, last, next = last, next, last
				}
				must(t, errors.Join(s.DeleteRange(first, last), model.DeleteRange(first, last)))
			default:
				var batch []*raft.Log
				for _, data := range rapid.SliceOfN(rapid.SliceOf(rapid.Byte()), 1, 3).Draw(t, "batch") {
					batch, next = append(batch, &raft.Log{Index: next, Term: next / 2, Type: raft.LogBarrier, Data: data}), next+1
				}
				must(t, errors.Join(s.StoreLogs(batch), model.StoreLogs(batch)))
			}
			var first, last uint64
			for index := next; index > 0; index-- {
				var got, want raft.Log
				gotErr, wantErr := s.GetLog(index, &got), model.GetLog(index, &want)
				if !errors.Is(gotErr, wantErr) || got.Term != want.Term || got.Type != want.Type || !bytes.Equal(got.Data, want.Data) {
					t.Fatalf("entry %d is %v (%v), want %v (%v)", index, got, gotErr, want, wantErr)
				}
				if wantErr == nil {
					first, last = index, max(last, index)
				}
			}
			if s.journal.first != first || s.journal.last != last {
				t.Fatalf("the log spans %d to %d, want %d to %d", s.journal.first, s.journal.last, first, last)
			}
		}
	})
}

func TestTermIsDurableBeforeTheReplicaSpeaks(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	must(t, errors.Join(s.SetUint64(termKey, 7), s.beforeSpeaking()))
	s.close()
	s = mustOpen(t, dir)
	defer s.close()
	if term, err := s.GetUint64(termKey); term != 7 || err != nil {
		t.Errorf("the term is %d (%v), want 7", term, err)
	}
}

func TestVoteIsSavedWholeOrNotAtAll(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	vote := func(term uint64) error {
		return errors.Join(s.SetUint64(termKey, term), s.SetUint64([]byte(voteTermKey), term))
	}
	must(t, errors.Join(vote(1), s.Set([]byte("candidate"), []byte("a")), vote(2), s.beforeSpeaking()))
	s.close()
	s = mustOpen(t, dir)
	defer s.close()
	if term, err := s.GetUint64([]byte(voteTermKey)); term != 1 || err != nil {
		t.Errorf("the vote for a is of term %d (%v), want 1", term, err)
	}
}

func TestJournalTellsATornTailFromDamage(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	for index := range uint64(3) {
		must(t, s.StoreLog(&raft.Log{Index: index + 1, Data: []byte("entry")}))
	}
	middle, tail := s.journal.entries[2], s.journal.entries[3]
	s.close()
	path := filepath.Join(dir, journalName)
	sound, err := os.ReadFile(path)
	must(t, err)
	reopen := func(spoil func(data []byte)) (*journal, error) {
		data := bytes.Clone(sound)
		spoil(data)
		must(t, os.WriteFile(path, data, 0o600))
		return openJournal(dir)
	}

	j, err := reopen(func(data []byte) { data[tail.at+tail.size-1]++ })
	must(t, err)
	if j.close(); j.last != 2 {
		t.Errorf("with a torn tail the log ends at %d, want 2", j.last)
	}
	if _, err := reopen(func(data []byte) { data[middle.at+4]++ }); !errors.Is(err, errDamaged) {
		t.Errorf("damage in the middle: %v", err)
	}
	_, err = reopen(func(data []byte) {
		record := data[tail.at:][:tail.size]
		record[recordHeader-1] = 9
		binary.LittleEndian.PutUint32(record, page.Checksum(record[4:]))
	})
	if err == nil || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("a later version: %v", err)
	}
}
