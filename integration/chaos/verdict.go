package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/oncebox/oncebox/integration/chaos/check"
)

func (r *run) flowing(ctx context.Context) error {
	var arrived bool
	if err := r.query(ctx, `SELECT EXISTS (SELECT FROM effects WHERE stage = 2)`, &arrived); err != nil || arrived {
		return err
	}
	return errors.New("none has")
}

// drained checks that nothing is left to do. The topics' ends are read before
// and after the rest, so that a message cannot slip between two looks.
func (r *run) drained(ctx context.Context) error {
	ends, err := r.ends(ctx)
	if err != nil {
		return err
	}
	for _, topic := range r.topics {
		commits, err := r.admin.FetchOffsets(ctx, topic)
		if err != nil {
			return err
		}
		for partition, end := range ends[topic] {
			if commit, _ := commits.Lookup(topic, partition); max(commit.At, 0) != end.Offset {
				return fmt.Errorf("%s/%d is committed to %d of %d", topic, partition, commit.At, end.Offset)
			}
		}
	}
	var unsent, plans, parked int
	err = r.query(ctx, `SELECT (SELECT count(*) FROM oncebox.outbox), (SELECT count(*) FROM oncebox.outbox_plans),
		(SELECT count(*) FROM oncebox.parked)`, &unsent, &plans, &parked)
	if err != nil {
		return err
	}
	if unsent+plans+parked > 0 {
		return fmt.Errorf("%d messages are unsent, %d plans open and %d messages parked or dead", unsent, plans, parked)
	}
	later, err := r.ends(ctx)
	if err == nil && total(later) != total(ends) {
		return errors.New("the topics are still growing")
	}
	return err
}

func total(ends kadm.ListedOffsets) (sum int64) {
	ends.Each(func(end kadm.ListedOffset) { sum += end.Offset })
	return sum
}

// hopeless is how often a kind of fault may be tried in vain before the run
// counts as not testing it.
const hopeless = 4

// judge runs the checker, and prints all but the last line.
func (r *run) judge(h check.History) result {
	res := result{Report: check.Check(h)}
	for _, finding := range r.findings {
		res.Add(check.Broken, "%s", finding)
	}
	for _, name := range slices.Sorted(maps.Keys(r.injected)) {
		r.say("%4d %s", r.injected[name], name)
		res.faults += r.injected[name]
	}
	for _, name := range slices.Sorted(maps.Keys(r.missed)) {
		r.say("%4d missed: %s", r.missed[name], name)
		if r.injected[name] == 0 && r.missed[name] >= hopeless && r.sabotage == "" {
			res.Add(check.Broken, "%s: never took place, in %d tries", name, r.missed[name])
		}
	}
	var webhooks, invalid, repeats int
	for _, req := range h.Requests {
		if req.Webhook {
			webhooks++
		}
		if req.Invalid {
			invalid++
		}
		repeats += max(len(req.Answers)-1, 0)
	}
	r.say("requests=%d webhooks=%d invalid=%d repeated-answers=%d effects=%d", len(h.Requests), webhooks, invalid, repeats, len(h.Effects))
	for _, example := range res.Examples {
		r.say("%s", example)
	}
	return res
}

// saveEvidence adds the history and the servers' logs to what the run has written.
func (r *run) saveEvidence(h check.History) error {
	history, err := json.Marshal(h)
	files := map[string][]byte{"history.json": history}
	for i, broker := range r.kafka.Nodes {
		files[fmt.Sprintf("broker-%d.log", i+1)] = []byte(broker.Log())
	}
	for i, db := range r.databases {
		if db != nil {
			files[fmt.Sprintf("postgres-%d.log", i+1)] = []byte(db.Log())
		}
	}
	for name, content := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(r.dir, name), content, 0o644))
	}
	return err
}
