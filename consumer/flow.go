package consumer

import (
	"context"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sync/semaphore"

	"github.com/oncebox/oncebox/internal/process"
	"github.com/oncebox/oncebox/internal/wire"
)

// entryBytes is about what an entry, with its id and a header, adds to its message's memory.
const entryBytes = int(unsafe.Sizeof(entry{})) + 96

// flow carries fetched messages through the lanes to the inbox, within a
// budget of memory.
type flow struct {
	proc   *process.Processor
	lanes  *lanes
	limit  int
	budget *semaphore.Weighted
}

func newFlow(proc *process.Processor, limit int) *flow {
	return &flow{proc: proc, lanes: newLanes(proc.Lanes()), limit: limit, budget: semaphore.NewWeighted(int64(limit))}
}

// feed adds a partition's next batch, waiting for room. One larger than the
// whole budget waits until it is alone.
func (f *flow) feed(stop context.Context, p *partition, b wire.Batch) error {
	s := stretch{next: b.Next, bytes: min(b.Size+entryBytes*(len(b.Messages)+1), f.limit)}
	if err := f.budget.Acquire(stop, int64(s.bytes)); err != nil {
		return err
	}
	s.entries = make([]entry, len(b.Messages))
	for i, m := range b.Messages {
		e := &s.entries[i]
		e.Message, e.Fence, e.part = m, p.fence, p
	}
	p.window.add(s)
	if len(s.entries) == 0 {
		f.advance(p)
	} else {
		f.lanes.push(p.src, s.entries)
	}
	return nil
}

func (f *flow) advance(p *partition) {
	if freed := p.window.advance(); freed > 0 {
		f.budget.Release(int64(freed))
	}
}

// settled waits until all that was fed has finished.
func (f *flow) settled(stop context.Context) error {
	if err := f.budget.Acquire(stop, int64(f.limit)); err != nil {
		return err
	}
	f.budget.Release(int64(f.limit))
	return nil
}

// run works until stop ends and the transactions under way are over. It calls
// end, which must end stop, if a lane cannot go on, and finished after each batch.
func (f *flow) run(stop, work context.Context, end func(error), finished func([]*entry)) {
	defer context.AfterFunc(stop, f.lanes.close)()
	var wg sync.WaitGroup
	for range f.lanes.count {
		wg.Go(func() {
			for taken := (&load{}); f.lanes.take(taken, f.proc.BatchSize); f.lanes.giveBack(taken) {
				if err := f.apply(stop, work, taken.entries, finished); err != nil {
					end(err) // its keys stay taken, so that nothing overtakes what is unfinished
					return
				}
			}
		})
	}
	wg.Wait()
}

func (f *flow) apply(stop, work context.Context, batch []*entry, finished func([]*entry)) error {
	items := make([]*process.Item, len(batch))
	for i, e := range batch {
		e.Careful, items[i] = e.part.careful.Load(), &e.Item
	}
	err := f.proc.Apply(stop, work, batch[0].part.src, items)
	if err != nil {
		batch = slices.DeleteFunc(batch, func(e *entry) bool { return e.Outcome == process.Pending })
	}
	finished(batch)
	var touched []*partition
	for _, e := range batch {
		if !slices.Contains(touched, e.part) {
			touched = append(touched, e.part)
		}
		e.done.Store(true)
	}
	for _, p := range touched {
		f.advance(p)
	}
	return err
}
