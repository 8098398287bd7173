package slowdisk

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tarn-db/tarn/internal/device"
)

func TestOnlyDataPagesWaitAndOnlyForTheirOwnDisk(t *testing.T) {
	const pageSize, pagesOffset = device.Sector, 4 * device.Sector
	synctest.Test(t, func(t *testing.T) {
		a := New(device.NewMemory(1<<24), pagesOffset, pageSize, 1)
		timeToRead := func(count int, offset func(i int64) int64) time.Duration {
			start := time.Now()
			var reads sync.WaitGroup
			for i := range int64(count) {
				reads.Go(func() {
					if err := a.Read(device.Buffer(pageSize), offset(i)); err != nil {
						t.Error(err)
					}
				})
			}
			reads.Wait()
			return time.Since(start)
		}
		neighbours := func(i int64) int64 { return pagesOffset + i*pageSize }
		if took := timeToRead(disks, neighbours); took != 0 {
			t.Errorf("reads took %v before SetSlow", took)
		}
		a.SetSlow(true)
		if took := timeToRead(4, func(i int64) int64 { return i * pageSize }); took != 0 {
			t.Errorf("log reads took %v", took)
		}
		if took := timeToRead(disks, neighbours); took < minTime || took > maxTime {
			t.Errorf("one read on each disk took %v", took)
		}
		if took := timeToRead(200, func(i int64) int64 { return neighbours(i * disks) }); took < 2300*time.Millisecond || took > 2700*time.Millisecond {
			t.Errorf("200 reads on one disk took %v, want about 2.5 s", took)
		}
	})
}
