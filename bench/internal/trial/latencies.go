package trial

import (
	"math"
	"sync/atomic"
	"time"
)

// bucketsPerDoubling makes a quantile exact to about 1%.
const bucketsPerDoubling = 32

// latencies counts durations in logarithmic buckets. Many may add at once.
type latencies [64 * bucketsPerDoubling]atomic.Uint64

func (l *latencies) add(d time.Duration) {
	l[int(math.Log2(float64(max(d, 1)))*bucketsPerDoubling)].Add(1)
}

// quantile returns, in milliseconds, the middle of the bucket that holds quantile q.
func (l *latencies) quantile(q float64) float64 {
	var count uint64
	for i := range l {
		count += l[i].Load()
	}
	bucket, seen := 0, l[0].Load()
	for float64(seen) < q*float64(count) {
		bucket++
		seen += l[bucket].Load()
	}
	return math.Exp2((float64(bucket)+0.5)/bucketsPerDoubling) / float64(time.Millisecond)
}
