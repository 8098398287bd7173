package report

import (
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tarn-db/tarn/internal/size"
)

// Machine describes the host, leaving out what it cannot find.
func Machine() []Fact {
	var facts []Fact
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(cpus)) {
		if name, model, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == "model name" {
			facts = append(facts, Fact{"Processor", strings.TrimSpace(model)})
			break
		}
	}
	facts = append(facts, Fact{"Cores", strconv.Itoa(runtime.GOMAXPROCS(0))})
	var system unix.Sysinfo_t
	if unix.Sysinfo(&system) == nil {
		facts = append(facts, Fact{"Memory", size.Format(int64(system.Totalram) * int64(system.Unit))})
	}
	var kernel unix.Utsname
	if unix.Uname(&kernel) == nil {
		facts = append(facts, Fact{"Kernel", "Linux " + unix.ByteSliceToString(kernel.Release[:]) + " " + runtime.GOARCH})
	}
	return append(facts, Fact{"Go", runtime.Version()}, Fact{"Date", time.Now().UTC().Format("2006-01-02 15:04 MST")})
}
