package proc

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// Pause freezes the process with SIGSTOP, and waits until it stands still: Linux
// lets its other threads run on until one of them is scheduled to take the signal.
func (p *Process) Pause() {
	// The signal is repeated, since a concurrent Resume or Stop cancels it.
	for p.Signal(syscall.SIGSTOP); !p.Exited() && p.moving(); p.Signal(syscall.SIGSTOP) {
		time.Sleep(time.Millisecond)
	}
}

// Resume undoes [Process.Pause].
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// moving reports whether some thread is neither stopped nor dead. Without /proc
// it is always false.
func (p *Process) moving() bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.PID()))
	return slices.ContainsFunc(threads, func(path string) bool {
		stat, err := os.ReadFile(path)
		if err != nil {
			return false
		}
		// The state follows the name, which is in parentheses and may hold some.
		state := bytes.TrimSpace(stat[bytes.LastIndexByte(stat, ')')+1:])
		return len(state) > 0 && !bytes.ContainsAny(state[:1], "TtZX")
	})
}
