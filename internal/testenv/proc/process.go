package proc

import (
	"fmt"
	"os/exec"
	"strconv"
	"syscall"
	"time"
)

// Process is a running or finished command. Its methods are safe for concurrent
// use, and signals sent after it has ended do nothing.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error
}

// Start starts cmd, which is killed with its descendants if this program ends.
func Start(cmd *exec.Cmd) (*Process, error) { return StartWith(cmd, syscall.SIGKILL) }

// StartWith is [Start] for a command that must tidy up: if this program ends, it
// gets the signal farewell, and SIGKILL two seconds later.
func StartWith(cmd *exec.Cmd, farewell syscall.Signal) (*Process, error) {
	w, err := watch(`kill -"$1" 0; kill -CONT 0; sleep 2; kill -KILL 0`, strconv.Itoa(int(farewell)))
	if err != nil {
		return nil, err
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// Born into the watchdog's group, the command is never unguarded.
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pgid = true, w.cmd.Process.Pid
	if cmd.WaitDelay == 0 {
		cmd.WaitDelay = 5 * time.Second // a descendant may hold its output open
	}
	if err := cmd.Start(); err != nil {
		w.dismiss()
		return nil, fmt.Errorf("start %s: %w", cmd.Path, err)
	}
	p := &Process{cmd: cmd, done: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		w.dismiss()
		close(p.done)
	}()
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait blocks until the process ends and returns what [exec.Cmd.Wait] did.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Signal sends sig and returns at once.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill sends SIGKILL and waits for the process to end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Stop is [Process.StopWith] SIGTERM.
func (p *Process) Stop() error { return p.StopWith(syscall.SIGTERM) }

// StopWith sends sig, to a paused process too, and returns as [Process.Wait]
// does. A process that is still there after a minute is killed.
func (p *Process) StopWith(sig syscall.Signal) error {
	p.Signal(sig)
	p.Resume()
	select {
	case <-p.done:
	case <-time.After(time.Minute):
		p.Kill()
	}
	return p.err
}
