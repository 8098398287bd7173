package sched

import (
	"testing"
	"time"
)

func TestNowFollowsBootTime(t *testing.T) {
	check := func(when string) {
		before, now, after := bootTime(), System{}.Now(), bootTime()
		if now < before-clockSlack || now > after {
			t.Errorf("%s: %v is not between %v and %v", when, now, before, after)
		}
	}
	check("at first")
	time.Sleep(2 * clockSlack)
	check("counting on")
}
