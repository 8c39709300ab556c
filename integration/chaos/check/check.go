package check

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// trail is a request with its first effect at each stage, and its first record
// in each topic.
type trail struct {
	*Request
	effects [Stages]*Effect
	records [Stages - 1]*Record
}

func (t *trail) acknowledged() bool { return slices.ContainsFunc(t.Answers, Answer.accepts) }

// Check judges a history.
func Check(h History) Report {
	var r Report
	trails := make([]*trail, len(h.Requests))
	byID := make(map[string]*trail, len(trails))
	for i := range h.Requests {
		trails[i] = &trail{Request: &h.Requests[i]}
		byID[trails[i].ID] = trails[i]
	}
	r.matchEffects(h.Effects, byID)
	for stage, log := range h.Logs {
		r.matchRecords(stage, log.Records, byID)
	}
	for _, t := range trails {
		r.checkAnswers(t)
		r.checkComplete(t)
	}
	r.checkClientOrder(trails)
	for stage, log := range h.Logs {
		r.checkLogOrder(stage, log.Partitions, trails)
		r.checkHandlingOrder(stage, trails)
		for _, before := range log.Rewinds {
			r.checkPassed(stage, before, trails)
		}
	}
	return r
}

// owner returns the trail that something found belongs to, or nil if it should not exist.
func (r *Report) owner(found Payment, where string, byID map[string]*trail) *trail {
	t := byID[found.ID]
	switch {
	case t == nil:
		r.Add(Phantom, "%s has %q, which nobody sent", where, found.ID)
		return nil
	case t.Invalid, len(t.Answers) > 0 && !t.acknowledged():
		r.Add(Phantom, "%s has %s, which was to be refused or was refused", where, found.ID)
		return nil
	case found != t.Payment:
		r.Add(Altered, "%s has %v for %v", where, found, t.Payment)
	}
	return t
}

func (r *Report) matchEffects(effects []Effect, byID map[string]*trail) {
	effects = slices.SortedFunc(slices.Values(effects), func(a, b Effect) int { return cmp.Compare(a.Turn, b.Turn) })
	for i, e := range effects {
		switch t := r.owner(e.Payment, fmt.Sprint("stage ", e.Stage), byID); {
		case t == nil:
		case t.effects[e.Stage] != nil:
			r.Add(Doubled, "%s took effect at stage %d in turns %d and %d", e.ID, e.Stage, t.effects[e.Stage].Turn, e.Turn)
		default:
			t.effects[e.Stage] = &effects[i]
		}
	}
}

func (r *Report) matchRecords(stage int, records []Record, byID map[string]*trail) {
	records = slices.SortedFunc(slices.Values(records), func(a, b Record) int { return cmp.Compare(a.Offset, b.Offset) })
	where, ids := fmt.Sprint("topic ", stage), map[string]bool{}
	for i, rec := range records {
		t := r.owner(rec.Payment, where, byID)
		if t == nil {
			continue
		}
		if first := t.records[stage]; first != nil {
			r.Add(Copy, "%s has %s at %d/%d and at %d/%d", where, rec.ID, first.Partition, first.Offset, rec.Partition, rec.Offset)
			continue
		}
		if rec.Key != t.Account || rec.MessageID == "" || ids[rec.MessageID] {
			r.Add(Altered, "%s has %s under the key %q and the id %q", where, rec.ID, rec.Key, rec.MessageID)
		}
		t.records[stage], ids[rec.MessageID] = &records[i], true
		r.Messages++
	}
}

func (r *Report) checkAnswers(t *trail) {
	if len(t.Answers) == 0 {
		r.Add(Misanswered, "%s was never answered", t.ID)
		return
	}
	first := t.Answers[0]
	var receipt struct{ Turn int64 }
	// A webhook's answer is not stored: its body says whether the delivery was the first.
	differs := func(a Answer) bool { return a.Status != first.Status || !t.Webhook && a.Body != first.Body }
	switch {
	case slices.ContainsFunc(t.Answers, differs):
		r.Add(Misanswered, "%s got unequal answers: %v", t.ID, t.Answers)
	case first.accepts() == t.Invalid:
		r.Add(Misanswered, "%s (invalid: %t) got %v", t.ID, t.Invalid, first)
	case t.Webhook && !t.Invalid && slices.ContainsFunc(t.Answers, Answer.forgets):
		r.Add(Misanswered, "%s was not stored once and then known: %v", t.ID, t.Answers)
	case t.Webhook || t.effects[0] == nil:
	case json.Unmarshal([]byte(first.Body), &receipt) != nil || receipt.Turn != t.effects[0].Turn:
		r.Add(Misanswered, "%s took effect in turn %d, but got %v", t.ID, t.effects[0].Turn, first)
	}
}

// forgets reports whether the answer to a valid webhook shows it to have been
// forgotten, which the repeat would make good, or taken for another.
func (a Answer) forgets() bool {
	body := strings.TrimSpace(a.Body)
	return body != "duplicate" && (body != "stored" || a.Late)
}

// checkPassed finds the messages that a group had passed over, and that took
// effect only thanks to a rewind.
func (r *Report) checkPassed(stage int, before Progress, trails []*trail) {
	for _, t := range trails {
		rec, e := t.records[stage], t.effects[stage+1]
		if rec == nil || e == nil || rec.Offset >= before.Committed[rec.Partition] {
			continue
		}
		if e.Turn > before.Turns[e.Account] && !slices.Contains(before.Parked, rec.MessageID) {
			r.Add(Lost, "%s had no effect at stage %d when its offset was committed", t.ID, stage+1)
		}
	}
}

// checkComplete demands the whole trail of a request that was acknowledged, or
// that has left any trace.
func (r *Report) checkComplete(t *trail) {
	traced := t.effects != [Stages]*Effect{} || t.records != [Stages - 1]*Record{}
	if t.Invalid || !traced && !t.acknowledged() {
		return
	}
	for stage, e := range t.effects {
		if e == nil {
			r.Add(Lost, "%s has no effect at stage %d", t.ID, stage)
			return
		}
		if stage < len(t.records) && t.records[stage] == nil {
			r.Add(Lost, "%s is not in topic %d", t.ID, stage)
			return
		}
	}
}
