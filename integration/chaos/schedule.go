package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
)

// An injector causes a fault, holds it, and repairs what it broke.
type injector func(*run, context.Context, fault) error

// errMissed says that a fault found nothing to act on, or was cut short. It is not counted.
var errMissed = errors.New("missed")

type kind struct {
	name string
	// hold is the least that the fault lasts; the seed adds up to half as much.
	hold   time.Duration
	inject injector
}

// A track's faults come one at a time. Those of different tracks overlap.
type track struct {
	// gap is the mean pause between them.
	gap   time.Duration
	kinds []kind
}

// outlast is longer than the application's sessions, leases and handler timeout.
const outlast = 6 * time.Second

var tracks = []track{
	{4 * time.Second, []kind{
		{"kill a worker", 2 * time.Second, kill(app.Worker)},
		{"kill a relay", 2 * time.Second, kill(app.Relay)},
		{"kill a front end", 2 * time.Second, kill(app.Front)},
		{"freeze a worker", outlast, freeze(app.Worker)},
		{"freeze a relay", outlast, freeze(app.Relay)},
		{"freeze a front end", outlast, freeze(app.Front)},
		{"a worker leaves", 3 * time.Second, (*run).leave},
		{"a worker joins", 4 * time.Second, (*run).join},
		{"rewind a group", 0, (*run).rewind},
		{"kill a relay in mid-send", outlast, (*run).killInMidSend},
	}},
	{22 * time.Second, []kind{
		{"kill a broker", 4 * time.Second, (*run).killBroker},
		{"freeze a broker", 7 * time.Second, (*run).freezeBroker},
		{"move the leaders", 0, (*run).moveLeaders},
		{"restart each broker", 0, (*run).rollBrokers},
		{"add a partition", 0, (*run).addPartition},
	}},
	{22 * time.Second, []kind{
		{"crash Postgres", time.Second, (*run).crashPostgres},
		{"terminate backends", 0, (*run).terminateBackends},
		{"fail over", time.Second, (*run).failOver},
	}},
	{3 * time.Second, []kind{
		{"reset Postgres connections", 0, disturb(toPostgres, reset)},
		{"reset Kafka connections", 0, disturb(toKafka, reset)},
		{"delay Postgres", 3 * time.Second, disturb(toPostgres, delay)},
		{"delay Kafka", 3 * time.Second, disturb(toKafka, delay)},
		{"black-hole Postgres", 5 * time.Second, disturb(toPostgres, blackHole)},
		{"black-hole Kafka", 5 * time.Second, disturb(toKafka, blackHole)},
		{"drop a front end's COMMIT reply", 0, dropReply(app.Front, toPostgres, proxy.CommitOfClaims)},
		{"drop a relay's COMMIT reply", 0, dropReply(app.Relay, toPostgres, proxy.CommitOfPlans)},
		{"drop a worker's COMMIT reply", 0, dropReply(app.Worker, toPostgres, proxy.CommitOfClaims)},
		{"drop a produce reply", 0, dropReply(app.Relay, toKafka, proxy.Produce)},
		{"drop an offset commit reply", 0, dropReply(app.Worker, toKafka, proxy.OffsetCommit)},
	}},
}

type fault struct {
	kind
	track      int
	at, length time.Duration
	// choice is the seed of the fault's own choices, such as its victim.
	choice uint64
}

func (f fault) dice() *rand.Rand { return rand.New(rand.NewPCG(f.choice, 0)) }

// schedule is in order of time.
type schedule []fault

// newSchedule deals each track's kinds like cards, so that all come up before any
// comes again. A longer schedule begins with the shorter one of the same seed.
func newSchedule(seed uint64, duration time.Duration) schedule {
	var s schedule
	for i, t := range tracks {
		dice := rand.New(rand.NewPCG(seed, uint64(i)))
		upTo := func(d time.Duration) time.Duration {
			return time.Duration(dice.Int64N(d.Milliseconds()+1)) * time.Millisecond
		}
		var deck []int
		for at := upTo(t.gap); at < duration; at += t.gap/2 + upTo(t.gap) {
			if len(deck) == 0 {
				deck = dice.Perm(len(t.kinds))
			}
			k := t.kinds[deck[0]]
			f := fault{kind: k, track: i, at: at, length: k.hold + upTo(k.hold/2), choice: dice.Uint64N(1e6)}
			s, deck, at = append(s, f), deck[1:], at+f.length
		}
	}
	slices.SortStableFunc(s, func(a, b fault) int { return cmp.Compare(a.at, b.at) })
	return s
}

func (s schedule) String() string {
	var b strings.Builder
	for _, f := range s {
		fmt.Fprintf(&b, "%8.3fs  %-32s for %.3fs, choice %d\n", f.at.Seconds(), f.name, f.length.Seconds(), f.choice)
	}
	return b.String()
}

// inject plays the schedule, and returns once the time is up and all is repaired.
// A fault waits for the one before it on its track, and is left out if that
// takes it past the end.
func (r *run) inject(ctx context.Context) {
	start := time.Now()
	r.calm = start.Add(r.duration)
	var playing sync.WaitGroup
	for i := range tracks {
		playing.Go(func() {
			for _, f := range r.schedule {
				if f.track != i {
					continue
				}
				if !sleep(ctx, f.at-time.Since(start)) || time.Now().After(r.calm) || !r.play(ctx, f) {
					return
				}
			}
		})
	}
	playing.Wait()
	sleep(ctx, time.Until(r.calm))
}

// play reports whether the track can go on.
func (r *run) play(ctx context.Context, f fault) bool {
	switch err := f.inject(r, ctx, f); {
	case errors.Is(err, errMissed):
		r.note("%s: missed, and not counted", f.name)
		r.count(r.missed, f)
	case err != nil:
		r.fail("%s: %v", f.name, err)
		return false
	default:
		r.count(r.injected, f)
	}
	return true
}

func (r *run) count(counts map[string]int, f fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts[f.name]++
}
