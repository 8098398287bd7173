package record

import (
	"fmt"

	"github.com/tarn-db/tarn/internal/space"
	"github.com/tarn-db/tarn/internal/table"
)

// Check verifies the record files offline, and counts them.
func Check(a *space.Audit, rows table.SystemRows) (files int) {
	for row := range rows(systemTable) {
		l, err := decodeLayout(string(row.Key), row.Value, a.BodySize())
		if err != nil {
			a.Problem("%v", err)
			continue
		}
		if l.phase == ready {
			files++
		}
		l.check(a)
	}
	return files
}

func (l *layout) check(a *space.Audit) {
	owner := fmt.Sprintf("record file %q", l.name)
	if l.run.Len > uint64(a.Pages()) {
		a.Problem("%s: it is longer than the volume", owner)
		return
	}
	for i := range l.run.Len {
		p := l.run.At(i)
		if i >= l.stamped {
			a.Reach(p, owner)
		} else if body, ok := a.Claim(p, space.KindRecords, owner); ok && !l.owns(body) {
			a.Problem("%v", l.foreign(p))
		}
	}
}
