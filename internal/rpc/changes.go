package rpc

import (
	"github.com/tarn-db/tarn/internal/rowid"
	"github.com/tarn-db/tarn/internal/tarnpb"
)

// MaxChanges bounds the changes, rows or groups in one message.
const MaxChanges = 1 << 17

// ToChanges turns changes into a message.
func ToChanges(changes []rowid.Change) *tarnpb.Changes {
	message := new(tarnpb.Changes)
	for _, c := range changes {
		message.Rows = append(message.Rows, uint64(c.Row))
		message.Outdated = append(message.Outdated, c.Outdated)
	}
	return message
}

// FromChanges undoes ToChanges.
func FromChanges(message *tarnpb.Changes) []rowid.Change {
	changes := make([]rowid.Change, len(message.GetRows()))
	for i, row := range message.GetRows() {
		changes[i] = rowid.Change{Row: rowid.ID(row), Outdated: rowid.AnyVersion}
		if i < len(message.Outdated) {
			changes[i].Outdated = message.Outdated[i]
		}
	}
	return changes
}
