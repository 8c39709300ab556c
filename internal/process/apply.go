package process

import (
	"context"
	"fmt"
	"time"

	"github.com/oncebox/oncebox/internal/ledger"
	"github.com/oncebox/oncebox/internal/retry"
)

// freeTries is how often a message is run again at once after losing its
// connection or a lock. Then it is parked, still with no attempt used, so that
// one which always does cannot hold up its lane.
const freeTries = 10

// Apply takes items to their outcomes, in order, waiting out outages. It begins
// no transaction once stop has ended, and rolls back once work has. After an
// error the items not finished are still Pending.
//
// A batch that fails is split: those before the culprit go together, then it
// goes alone, then the rest. If the culprit is not known the batch is halved.
func (p *Processor) Apply(stop, work context.Context, src *ledger.Source, items []*Item) error {
	for _, it := range items {
		_, _ = p.Identify(src, it)
	}
	if p.cfg.Replay && p.cfg.Reapply == "" {
		items = p.withoutDuplicates(stop, src, items)
	}
	var (
		failed     *failure // of the first item, alone; to be recorded
		free, lost int      // tries since the last progress: those that ran handlers, and all
	)
	for len(items) > 0 {
		batch, t, f := p.turn(stop, work, src, items, failed)
		if f == nil {
			p.outages.Succeeded()
			items, failed, free, lost = items[t.done:], nil, 0, 0
			continue
		}
		if f.blame == stopped || f.blame == fatal {
			return f.err
		}
		if f.blame == outage && failed != nil && failed.blame == fault {
			failed = nil // the same outage may be what failed the handler
		}
		switch {
		case !f.ran:
		case len(batch) > 1:
			split(batch, f.index, items)
		case f.again:
			split(batch, 0, items) // its attempts are its own
			if err := p.awaitRetry(stop, src, items[0], f); err != nil {
				return err
			}
		default:
			if free++; f.blame == fault || free >= freeTries {
				failed = f
			}
		}
		if f.blame == fault {
			continue
		}
		lost++
		delay := retry.Nth(time.Millisecond, 100*time.Millisecond, lost)
		if f.blame == outage {
			// A database that began the transaction is up; if not now, the next try shows it.
			if long := p.outages.Note(f.err, lost); !f.ran {
				delay = long
			}
		}
		if !retry.Sleep(stop, delay) {
			return stop.Err()
		}
	}
	return nil
}

// withoutDuplicates finishes the items that the ledger already holds, by reading
// alone, and returns the others. That halves the cost of a replay, where most are.
func (p *Processor) withoutDuplicates(ctx context.Context, src *ledger.Source, items []*Item) (others []*Item) {
	digests := make([]ledger.Digest, len(items))
	for i, it := range items {
		digests[i] = it.claim.Digest
	}
	began := time.Now()
	held, err := p.store.Lookup(ctx, digests)
	if err != nil {
		return items // their claims will tell
	}
	known := make([]*Item, 0, len(items))
	for _, it := range items {
		entry, ok := held[it.claim.Digest]
		if past := (Past{Entry: entry, Held: ok}); it.noID == nil && past.Decide(it.claim.Fingerprint) == Duplicate {
			it.Outcome, it.Expires, it.spare, known = Duplicate, entry.Expires, nil, append(known, it)
		} else {
			others = append(others, it)
		}
	}
	if p.countDeliveries(ctx, src, known); len(others) == 0 {
		p.pace.record(parallel, len(items), len(items), time.Since(began), nil)
	}
	return others
}

// awaitRetry waits out the backoff of a message that failed while being applied
// once more, or gives the error that ends the run.
func (p *Processor) awaitRetry(stop context.Context, src *ledger.Source, it *Item, f *failure) error {
	if f.blame != fault {
		return nil
	}
	pk := p.cfg.Policy.judge(ledger.Row{Attempts: it.failures, Message: it.Message}, f.err, true)
	if it.failures++; pk.State == ledger.Dead {
		return fmt.Errorf("cannot apply the message at partition %d, offset %d again; mend the handler or filter it out, and resume: %w",
			it.Message.Partition, it.Message.Offset, f.err)
	}
	p.report(stop, src, pk)
	retry.Sleep(stop, pk.Delay)
	return stop.Err()
}

func split(batch []*Item, culprit int, all []*Item) {
	if culprit == unknown {
		batch[len(batch)/2].boundary = true
		return
	}
	batch[culprit].boundary = true
	if culprit+1 < len(all) {
		all[culprit+1].boundary = true
	}
}

// turn waits until a transaction may begin, and attempts the first few items.
func (p *Processor) turn(stop, work context.Context, src *ledger.Source, items []*Item, failed *failure) (batch []*Item, t tally, f *failure) {
	limit := 1
	if failed == nil {
		if limit, f = p.awaitRoom(stop); f != nil {
			return nil, t, f
		}
		if p.cfg.Replay && p.breaker.isOpen() {
			return nil, t, &failure{blame: fatal, err: ErrPaused}
		}
		probing, err := p.breaker.fresh.enter(stop)
		if err != nil {
			return nil, t, ownFailure(stop, err)
		}
		if probing {
			limit = 1
			defer func() { p.breaker.fresh.leave(t.cost(f)) }()
		}
	}
	mode, size := p.shape()
	batch = items[:batchLength(items, min(limit, size))]
	slots := p.pace.slots(mode)
	if batch[0].soleTurn { // so that the live group waits for one batch, not for every lane's
		slots = int64(p.cfg.Lanes)
	}
	if len(batch) > 1 {
		if err := p.batches.Acquire(stop, 1); err != nil {
			return nil, t, ownFailure(stop, err)
		}
		defer p.batches.Release(1)
	}
	if err := p.slots.Acquire(stop, slots); err != nil {
		return nil, t, ownFailure(stop, err)
	}
	defer p.slots.Release(slots)
	if now, _ := p.shape(); now != mode && failed == nil {
		return nil, t, nil // the pace changed during the wait
	}

	began := time.Now()
	t, f = p.attempt(stop, work, src, batch, failed)
	p.pace.record(mode, len(batch), t.done, time.Since(began), f)
	p.breaker.record(t)
	return batch, t, f
}

func batchLength(items []*Item, limit int) int {
	bytes := 0
	for i, it := range items {
		if bytes += Size(&it.Message); i > 0 && (i == limit || it.boundary || bytes > BatchBytes) {
			return i
		}
	}
	return len(items)
}

// awaitRoom waits until more messages may be parked, and returns how many.
func (p *Processor) awaitRoom(stop context.Context) (int, *failure) {
	for {
		room, err := p.bound.room(stop)
		switch {
		case err != nil:
			return 0, ownFailure(stop, err)
		case room > 0:
			return room, nil
		case p.cfg.Replay:
			return 0, &failure{blame: fatal, err: ErrFull}
		case !retry.Sleep(stop, 50*time.Millisecond):
			return 0, ownFailure(stop, stop.Err())
		}
	}
}
