package main

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/integration/chaos/check"
)

// rewind does what an operator would with Kafka's tools: it stops the workers,
// sets one group's offsets back, and starts them again.
func (r *run) rewind(ctx context.Context, f fault) error {
	dice := f.dice()
	stage, back := dice.IntN(len(r.topics)), 500+dice.Int64N(5000)
	topic := r.topics[stage]
	r.note("%s: %s, by up to %d in each partition", f.name, topic, back)
	workers := r.regulars(app.Worker)
	r.stopAll(workers)
	var target kadm.Offsets
	err := r.until(ctx, "the group to take its new offsets", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
		defer cancel()
		if target == nil {
			before, err := r.progress(ctx, stage)
			if err != nil {
				return err
			}
			r.logs[stage].Rewinds = append(r.logs[stage].Rewinds, before)
			for partition, next := range before.Committed {
				target.AddOffset(topic, int32(partition), max(next-back, 0), -1)
			}
		}
		return r.admin.CommitAllOffsets(ctx, topic, target)
	})
	if err != nil {
		return err
	}
	if err := r.start(workers...); err != nil || len(target) > 0 {
		return err
	}
	return errMissed
}

// progress reads a group's commits, and then what Postgres has to show for them.
func (r *run) progress(ctx context.Context, stage int) (check.Progress, error) {
	p, topic := check.Progress{Committed: map[int]int64{}}, r.topics[stage]
	commits, err := r.admin.FetchOffsets(ctx, topic)
	if err == nil {
		err = commits.Error()
	}
	if err != nil {
		return p, err
	}
	commits.Each(func(c kadm.OffsetResponse) { p.Committed[int(c.Partition)] = c.At })
	err = r.query(ctx, fmt.Sprintf(`SELECT
		(SELECT json_object_agg(account, turn) FROM accounts WHERE stage = %d),
		array(SELECT convert_from(id, 'UTF8') FROM oncebox.parked WHERE topic = '%s')`, stage+1, topic), &p.Turns, &p.Parked)
	return p, err
}
