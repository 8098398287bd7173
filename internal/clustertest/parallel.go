package clustertest

import (
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
)

// ShareCores lets that many parallel tests run on each core, and half as many
// under the race detector. It is for the TestMain of a package whose tests
// mostly wait for timeouts. The -parallel flag overrides it.
func ShareCores(testsPerCore int) {
	tests := testsPerCore * runtime.GOMAXPROCS(0)
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		tests = max(tests/2, 1)
	}
	if err := flag.Set("test.parallel", fmt.Sprint(tests)); err != nil {
		panic(err)
	}
}
