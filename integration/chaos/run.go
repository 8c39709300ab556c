package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/integration/chaos/check"
	"github.com/oncebox/oncebox/internal/testenv/server"
)

type options struct {
	schedule           schedule
	seed               uint64
	duration, patience time.Duration
	rate               int
	sabotage           app.Sabotage
	keep               bool
	out                io.Writer
}

type result struct {
	check.Report
	faults int
	dir    string // of the evidence, if it was kept
}

// run is one chaos run under way.
type run struct {
	options
	dir     string
	journal *os.File
	began   time.Time
	calm    time.Time // when faults stop beginning

	kafka     *server.Kafka
	admin     *kadm.Client
	topics    [2]string
	logs      [2]check.Log // without their records
	databases [2]*server.Postgres
	primary   atomic.Int32 // an index in databases
	nodes     []*node
	closers   []func()

	answered atomic.Int64

	mu               sync.Mutex
	injected, missed map[string]int // by kind of fault
	findings         []string
}

// execute makes one run on topics of its own, and prints its course and verdict.
// An error means that there is no verdict.
func execute(ctx context.Context, kafka *server.Kafka, o options) (res result, err error) {
	id := rand.Text()[:6]
	r := &run{options: o, kafka: kafka, injected: map[string]int{}, missed: map[string]int{}, topics: [2]string{"accepted-" + id, "forwarded-" + id}}
	if r.dir, err = os.MkdirTemp("", "oncebox-chaos-"); err != nil {
		return res, err
	}
	if r.journal, err = os.Create(filepath.Join(r.dir, "journal.txt")); err != nil {
		return res, err
	}
	defer r.journal.Close()
	defer r.close()

	var history check.History
	if err = r.setUp(ctx); err == nil {
		history, err = r.exercise(ctx)
	}
	if err == nil {
		res = r.judge(history)
	}
	if err == nil && res.Clean() && !o.keep {
		err = os.RemoveAll(r.dir)
	} else {
		res.dir = r.dir
		r.say("The schedule, logs and history are in %s", r.dir)
		err = errors.Join(err, r.saveEvidence(history))
	}
	if err == nil {
		r.say("%s", res.Line(res.faults))
	}
	return res, err
}

func (r *run) setUp(ctx context.Context) error {
	if err := os.WriteFile(filepath.Join(r.dir, "schedule.txt"), []byte(r.schedule.String()), 0o644); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{r.startPostgres, r.createTopics, r.startNodes} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) close() {
	for i := len(r.closers) - 1; i >= 0; i-- {
		r.closers[i]()
	}
}

// exercise sends requests under faults, lets all drain, and gathers the history.
func (r *run) exercise(ctx context.Context) (h check.History, err error) {
	r.began = time.Now()
	r.note("seed %d: %d faults planned over %s", r.seed, len(r.schedule), r.duration)
	clients := r.startClients(ctx)
	if err := r.until(ctx, "the first message to pass every stage", r.flowing); err != nil {
		r.fail("%v", err)
	} else {
		r.inject(ctx)
	}

	r.note("faults have stopped; draining")
	repaired := time.Now()
	h.Requests = clients.finish(r.patience)
	if err := r.until(ctx, "the pipeline to drain", r.drained); err != nil {
		r.fail("%v", err)
	} else {
		r.note("drained in %s", time.Since(repaired).Round(100*time.Millisecond))
	}
	r.stopAll(r.nodes)
	err = r.until(ctx, "the history to be read", func(ctx context.Context) (err error) {
		for i, topic := range r.topics {
			h.Logs[i] = r.logs[i]
			if h.Logs[i].Records, err = check.ReadRecords(ctx, r.kafka.Brokers, topic); err != nil {
				return err
			}
		}
		h.Effects, err = check.ReadEffects(ctx, r.database().URL())
		return err
	})
	return h, err
}

// say prints a line, and keeps it in the journal.
func (r *run) say(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fmt.Fprintf(io.MultiWriter(r.journal, r.out), format+"\n", args...)
}

// note is say with the time, as the logs have it, and the requests answered so far.
func (r *run) note(format string, args ...any) {
	r.say("%s %7d  %s", time.Now().Format("15:04:05.000"), r.answered.Load(), fmt.Sprintf(format, args...))
}

// fail records a finding, which fails the run whatever the checker says.
func (r *run) fail(format string, args ...any) {
	r.note("FINDING: "+format, args...)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.findings = append(r.findings, fmt.Sprintf(format, args...))
}

// until repeats try until it succeeds or patience runs out.
func (r *run) until(ctx context.Context, what string, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, r.patience)
	defer cancel()
	var last error
	for {
		err := try(ctx)
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !sleep(ctx, 300*time.Millisecond) {
			return fmt.Errorf("gave up waiting for %s: %w", what, last)
		}
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
