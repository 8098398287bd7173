package server

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tarn-db/tarn/internal/errs"
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/rpc"
	"github.com/tarn-db/tarn/internal/table"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// A lane is a row in a system table, and holds the receipt of its latest commit.
// Each slot has a table of its own, so that nodes share no page for this.
//
// A commit needs its lane to exist, with a lower sequence. So Resolve bars a
// late commit by raising the sequence, and sweeping a lane bars it too: no clock
// bears on whether a transaction is applied twice.
const (
	laneIDSize     = 16  // the slot, then random bytes
	maxKeptResults = 512 // bytes of a response that its receipt keeps
)

// receipt is the value of a lane's row.
type receipt struct {
	sequence uint64
	used     int64 // in Unix seconds
	outcome  outcome
	response []byte
	size     int // of the row, which never shrinks, so that it is rewritten in place
}

type outcome byte

const (
	barred outcome = iota
	committed
	committedWithResponse
)

const (
	receiptHeader = 8 + 8 + 1 + 2 // sequence, used, outcome and the response's length
	receiptGrain  = 64            // a row's size is a multiple of this
)

func (r *receipt) encode() []byte {
	needed := (receiptHeader + len(r.response) + receiptGrain - 1) / receiptGrain * receiptGrain
	row := make([]byte, 0, max(r.size, needed))
	row = binary.LittleEndian.AppendUint64(row, r.sequence)
	row = binary.LittleEndian.AppendUint64(row, uint64(r.used))
	row = binary.LittleEndian.AppendUint16(append(row, byte(r.outcome)), uint16(len(r.response)))
	return append(row, r.response...)[:cap(row)]
}

func decodeReceipt(row []byte) receipt {
	return receipt{
		sequence: binary.LittleEndian.Uint64(row),
		used:     int64(binary.LittleEndian.Uint64(row[8:])),
		outcome:  outcome(row[16]),
		response: row[receiptHeader:][:binary.LittleEndian.Uint16(row[17:])],
		size:     len(row),
	}
}

var laneTables = func() (names [rowid.Slots]string) {
	for slot := range names {
		names[slot] = fmt.Sprintf("receipts/%d", slot)
	}
	return names
}()

// lockLane returns a lane's table and receipt, or rpc.ErrLaneClosed.
func lockLane(tx *table.Tx, lane []byte) (*table.Table, receipt, error) {
	if len(lane) != laneIDSize || int(lane[0]) >= len(laneTables) {
		return nil, receipt{}, fmt.Errorf("%w: the lane did not come from OpenLanes", errs.ErrInvalid)
	}
	lanes, err := tx.SystemTable(laneTables[lane[0]])
	if err != nil {
		return nil, receipt{}, err
	}
	row, _, err := lanes.GetForUpdate(lane)
	if errors.Is(err, errs.ErrNotFound) {
		err = rpc.ErrLaneClosed
	}
	if err != nil {
		return nil, receipt{}, err
	}
	return lanes, decodeReceipt(row), nil
}

func storeReceipt(tx *table.Tx, wanted *tarnpb.Receipt, response *tarnpb.Response) error {
	lanes, r, err := lockLane(tx, wanted.Lane)
	if err != nil {
		return err
	}
	if wanted.Sequence <= r.sequence {
		return fmt.Errorf("receipt %d %w; ask Resolve about it, or raise the sequence above %d", wanted.Sequence, errs.ErrExists, r.sequence)
	}
	r = receipt{sequence: wanted.Sequence, used: time.Now().Unix(), outcome: committed, size: r.size}
	if proto.Size(response) <= maxKeptResults {
		r.outcome = committedWithResponse
		if r.response, err = (proto.MarshalOptions{UseCachedSize: true}).Marshal(response); err != nil {
			return err
		}
	}
	return lanes.Put(wanted.Lane, r.encode())
}

func (t *tables) Resolve(ctx context.Context, asked *tarnpb.Receipt) (resolution *tarnpb.Resolution, err error) {
	err = t.admitted(ctx, true, func(tx *table.Tx) error {
		lanes, r, err := lockLane(tx, asked.Lane)
		resolution = new(tarnpb.Resolution)
		switch {
		case err != nil:
			return err
		case r.sequence > asked.Sequence:
			return fmt.Errorf("%w: the lane has since been used for receipt %d", errs.ErrInvalid, r.sequence)
		case r.sequence < asked.Sequence:
			r = receipt{sequence: asked.Sequence, used: time.Now().Unix(), outcome: barred, size: r.size}
			return lanes.Put(asked.Lane, r.encode())
		}
		resolution.Committed = r.outcome != barred
		if r.outcome != committedWithResponse {
			return nil
		}
		resolution.Response = new(tarnpb.Response)
		return proto.Unmarshal(r.response, resolution.Response)
	})
	return resolution, err
}

func (t *tables) OpenLanes(ctx context.Context, request *tarnpb.OpenLanesRequest) (*tarnpb.Lanes, error) {
	if request.Count < 1 || request.Count > rpc.MaxLanes {
		return nil, fmt.Errorf("%w: open 1 to %d lanes at a time", errs.ErrInvalid, rpc.MaxLanes)
	}
	opened := &tarnpb.Lanes{Lanes: make([][]byte, request.Count)}
	return opened, t.admitted(ctx, true, func(tx *table.Tx) error {
		lanes, err := tx.SystemTable(laneTables[tx.Slot()])
		empty := (&receipt{used: time.Now().Unix()}).encode()
		for i := 0; i < len(opened.Lanes) && err == nil; i++ {
			lane := make([]byte, laneIDSize)
			rand.Read(lane)
			lane[0], opened.Lanes[i] = byte(tx.Slot()), lane
			err = lanes.Put(lane, empty)
		}
		return err
	})
}

func (t *tables) CloseLanes(ctx context.Context, closing *tarnpb.Lanes) (*tarnpb.Empty, error) {
	if len(closing.Lanes) > rpc.MaxLanes {
		return nil, fmt.Errorf("%w: close at most %d lanes at a time", errs.ErrInvalid, rpc.MaxLanes)
	}
	return &tarnpb.Empty{}, t.admitted(ctx, true, func(tx *table.Tx) error {
		return closeLanes(tx, closing.Lanes, func(receipt) bool { return true })
	})
}

func closeLanes(tx *table.Tx, ids [][]byte, chosen func(receipt) bool) error {
	for _, lane := range ids {
		lanes, r, err := lockLane(tx, lane)
		if err == nil && chosen(r) {
			err = lanes.Delete(lane)
		}
		if err != nil && !errors.Is(err, rpc.ErrLaneClosed) {
			return err
		}
	}
	return nil
}
