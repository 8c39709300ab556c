package proxy

import (
	"slices"
	"sync"
)

// Request is what a [Match] sees. Data is valid only during the call.
type Request struct {
	// SQL is the text of the Postgres statement to be run, prepared or not.
	SQL string
	// MidBatch says that other statements come before it in its round trip. If it
	// is held, Postgres runs those and then waits with no timeout running.
	MidBatch bool
	// APIKey is the kind of a Kafka request, and -1 for Postgres.
	APIKey int16
	// Data is the request's bytes.
	Data []byte
}

// Match chooses the request that a trap catches. Calls are never concurrent,
// so a Match may count; it must not call the proxy.
type Match func(Request) bool

// Trap catches one request: the next that its [Match] accepts, on any
// connection. Set it again to catch another.
type Trap struct {
	match            Match
	onReply, drop    bool
	sprung, released chan struct{}
	release          sync.Once
}

// DropReply lets the request through, waits until the server has answered in
// full, and resets the connection instead of delivering the answer.
func (p *Proxy) DropReply(m Match) *Trap { return p.set(&Trap{match: m, onReply: true, drop: true}) }

// DropRequest resets the connection instead of delivering the request.
func (p *Proxy) DropRequest(m Match) *Trap { return p.set(&Trap{match: m, drop: true}) }

// HoldReply lets the request through and keeps the server's answer, and what
// follows on that connection, until [Trap.Release].
func (p *Proxy) HoldReply(m Match) *Trap { return p.set(&Trap{match: m, onReply: true}) }

// HoldRequest keeps the request, and what follows on that connection, until
// [Trap.Release]. It is then delivered even if its sender has died.
func (p *Proxy) HoldRequest(m Match) *Trap { return p.set(&Trap{match: m}) }

// Sprung is closed once the trap has dropped or is holding what it was set for.
func (t *Trap) Sprung() <-chan struct{} { return t.sprung }

// HasSprung reports whether [Trap.Sprung] is closed.
func (t *Trap) HasSprung() bool { return isClosed(t.sprung) }

// Release delivers what the trap holds, or disarms it if it has caught nothing.
func (t *Trap) Release() { t.release.Do(func() { close(t.released) }) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (p *Proxy) set(t *Trap) *Trap {
	t.sprung, t.released = make(chan struct{}), make(chan struct{})
	p.arm(t)
	return t
}

func (p *Proxy) arm(t *Trap) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traps = append(p.traps, t)
}

// claimTrap removes and returns the oldest trap that accepts req, if any.
func (p *Proxy) claimTrap(req request) *Trap {
	if !req.trappable {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traps = slices.DeleteFunc(p.traps, func(t *Trap) bool { return isClosed(t.released) })
	for i, t := range p.traps {
		if t.match(req.Request) {
			p.traps = slices.Delete(p.traps, i, i+1)
			return t
		}
	}
	return nil
}
