// Package await lets tests wait on conditions.
package await

import (
	"errors"
	"testing"
	"time"
)

// Patience is long, because a test must pass on a very loaded machine.
const Patience = 90 * time.Second

// True fails the test unless holds comes true.
func True(t testing.TB, what string, holds func() bool) {
	t.Helper()
	Success(t, what, func() error {
		if !holds() {
			return errors.New("it is not so")
		}
		return nil
	})
}

// Success fails the test, with try's last error, unless try succeeds in time.
func Success(t testing.TB, what string, try func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for err := try(); err != nil; err = try() {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v until %s: %v", Patience, what, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
}
