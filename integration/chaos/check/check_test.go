package check

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Java clients put this key in partition 0 of 1, and in partition 1 of 2.
const account = "abc"

// sound is the history of three payments to one account, from three clients, and a refused one.
func sound() History {
	var h History
	for i := range int64(3) {
		pay := Payment{ID: fmt.Sprint("p", i), Account: account, Cents: 100 + i}
		answer := answered(201, fmt.Sprintf(`{"turn":%d}`, i+1))
		h.Requests = append(h.Requests, Request{Payment: pay, Client: int(i), Answers: []Answer{answer, answer}})
		for stage := range Stages {
			h.Effects = append(h.Effects, Effect{Payment: pay, Stage: stage, Turn: i + 1})
		}
		for topic := range h.Logs {
			h.Logs[topic].Partitions = []int{1}
			h.Logs[topic].Records = append(h.Logs[topic].Records, Record{Payment: pay, MessageID: "m" + pay.ID, Key: account, Offset: i, Time: i})
		}
	}
	h.Requests = append(h.Requests, Request{Payment: Payment{"refused", account, 1}, Invalid: true, Answers: []Answer{answered(402, "declined")}})
	return h
}

func answered(status int, body string) Answer { return Answer{Status: status, Body: body} }

func (h *History) effect(request, stage int) *Effect { return &h.Effects[request*Stages+stage] }

func (h *History) dropEffects(id string, from int) {
	h.Effects = slices.DeleteFunc(h.Effects, func(e Effect) bool { return e.ID == id && e.Stage >= from })
}

// grow adds a partition to topic 0, and moves the key's last message there.
func (h *History) grow() {
	h.Logs[0].Partitions = []int{1, 2}
	h.Logs[0].Records[2].Partition, h.Logs[0].Records[2].Offset = 1, 0
}

// rewind notes that topic 0 was committed past two messages when one had been applied.
func (h *History) rewind(parked ...string) {
	h.Logs[0].Rewinds = []Progress{{Committed: map[int]int64{0: 2}, Turns: map[string]int64{account: 1}, Parked: parked}}
}

func swap[T any](a, b *T) { *a, *b = *b, *a }

func TestEachViolationIsCountedAsWhatItIs(t *testing.T) {
	for name, c := range map[string]struct {
		change func(h *History)
		want   map[Kind]int
	}{
		"nothing wrong": {func(*History) {}, nil},
		"rows and records read in another order": {func(h *History) {
			slices.Reverse(h.Effects)
			slices.Reverse(h.Logs[1].Records)
		}, nil},
		"no last effect": {func(h *History) { h.dropEffects("p1", 2) }, map[Kind]int{Lost: 1}},
		"an acknowledged request with no trace": {func(h *History) {
			h.dropEffects("p0", 0)
			h.Logs[0].Records, h.Logs[1].Records = h.Logs[0].Records[1:], h.Logs[1].Records[1:]
		}, map[Kind]int{Lost: 1}},
		"a record gone from Kafka": {func(h *History) { h.Logs[1].Records = h.Logs[1].Records[1:] }, map[Kind]int{Lost: 1}},
		"a loss and a double that cancel in the totals": {func(h *History) {
			h.effect(2, 2).Payment = h.Requests[0].Payment
		}, map[Kind]int{Lost: 1, Doubled: 1}},
		"a second effect in the front end": {func(h *History) {
			h.Effects = append(h.Effects, Effect{h.Requests[0].Payment, 0, 9})
		}, map[Kind]int{Doubled: 1}},
		"copies under the same id and under another": {func(h *History) {
			same, other := h.Logs[0].Records[0], h.Logs[0].Records[0]
			same.Offset, other.Offset, other.MessageID = 3, 4, "new"
			h.Logs[0].Records = append(h.Logs[0].Records, same, other)
		}, map[Kind]int{Copy: 2}},
		"an effect of a refused request": {func(h *History) {
			h.Effects = append(h.Effects, Effect{h.Requests[3].Payment, 0, 9})
		}, map[Kind]int{Phantom: 1}},
		"a record of a refused request, and an unreadable one": {func(h *History) {
			h.Logs[0].Records = append(h.Logs[0].Records, Record{Payment: h.Requests[3].Payment, Offset: 3}, Record{Offset: 4})
		}, map[Kind]int{Phantom: 2}},
		"a valid request refused yet applied": {func(h *History) {
			h.Requests[0].Answers = []Answer{answered(422, "")}
		}, map[Kind]int{Phantom: 5, Misanswered: 1}},
		"an invalid request accepted":   {func(h *History) { h.Requests[3].Answers = []Answer{answered(201, "")} }, map[Kind]int{Misanswered: 1}},
		"another amount":                {func(h *History) { h.effect(1, 1).Cents++ }, map[Kind]int{Altered: 1}},
		"another key":                   {func(h *History) { h.Logs[0].Records[0].Key = "x" }, map[Kind]int{Altered: 1}},
		"one id on two messages":        {func(h *History) { h.Logs[1].Records[1].MessageID = "mp0" }, map[Kind]int{Altered: 1}},
		"unequal bodies":                {func(h *History) { h.Requests[0].Answers[1].Body += " " }, map[Kind]int{Misanswered: 1}},
		"no answer":                     {func(h *History) { h.Requests[0].Answers = nil }, map[Kind]int{Misanswered: 1}},
		"the answer of another request": {func(h *History) { h.Requests[0].Answers = h.Requests[1].Answers }, map[Kind]int{Misanswered: 1}},
		"a webhook answered as a duplicate": {func(h *History) {
			h.Requests[0].Webhook, h.Requests[0].Answers = true, []Answer{answered(200, "stored"), answered(200, "duplicate")}
		}, nil},
		"a webhook stored anew by a later delivery": {func(h *History) {
			h.Requests[0].Webhook, h.Requests[0].Answers = true, []Answer{answered(200, "stored"), {200, "stored", true}}
		}, map[Kind]int{Misanswered: 1}},
		"a webhook taken for a conflict": {func(h *History) {
			h.Requests[0].Webhook, h.Requests[0].Answers = true, []Answer{answered(200, "stored"), answered(200, "conflict")}
		}, map[Kind]int{Misanswered: 1}},
		"a rewind after one message was applied and one parked": {func(h *History) { h.rewind("mp1") }, nil},
		"a rewind that makes good a message passed over":        {func(h *History) { h.rewind() }, map[Kind]int{Lost: 1}},
		"a webhook accepted and then refused": {func(h *History) {
			h.Requests[0].Webhook, h.Requests[0].Answers = true, []Answer{answered(200, ""), answered(401, "")}
		}, map[Kind]int{Misanswered: 1}},
		"two clients' requests applied in either order": {func(h *History) { swap(&h.Requests[0], &h.Requests[1]) }, nil},
		"one client's requests applied out of order": {func(h *History) {
			h.Requests[1].Client = 0
			swap(&h.Requests[0], &h.Requests[1])
		}, map[Kind]int{Reordered: 1}},
		"sent out of order, and handled as sent": {func(h *History) {
			swap(&h.Logs[1].Records[0].Offset, &h.Logs[1].Records[1].Offset)
			swap(&h.effect(0, 2).Turn, &h.effect(1, 2).Turn)
		}, map[Kind]int{Reordered: 1}},
		"handled out of order": {func(h *History) { swap(&h.effect(0, 2).Turn, &h.effect(1, 2).Turn) }, map[Kind]int{Reordered: 1}},
		"a new partition read before the old one": {func(h *History) {
			h.grow()
			swap(&h.effect(1, 1).Turn, &h.effect(2, 1).Turn)
			swap(&h.Logs[1].Records[1].Offset, &h.Logs[1].Records[2].Offset)
			swap(&h.effect(1, 2).Turn, &h.effect(2, 2).Turn)
		}, nil},
		"a new partition written before the old one": {func(h *History) {
			h.grow()
			h.Logs[0].Records[2].Time = 0
		}, map[Kind]int{Reordered: 1}},
		"a key that moves though no partition was added": {func(h *History) {
			h.grow()
			h.Logs[0].Partitions = []int{1}
		}, map[Kind]int{Reordered: 1}},
		"a key that moves back": {func(h *History) {
			h.Logs[0].Partitions, h.Logs[0].Records[1].Partition = []int{1, 2}, 1
		}, map[Kind]int{Reordered: 1}},
	} {
		t.Run(name, func(t *testing.T) {
			h := sound()
			c.change(&h)
			report := Check(h)
			require.Equal(t, c.want, report.Counts, report.Examples)
			require.Equal(t, c.want == nil, report.Clean())
		})
	}
}

func TestTheLastLineOfAFailedRunNeverReadsAsClean(t *testing.T) {
	report := Check(sound())
	const clean = "messages=6 faults=7 lost=0 doubled=0 copies=0 reordered=0"
	require.Equal(t, clean, report.Line(7))
	for _, kind := range []Kind{Lost, Doubled, Copy, Reordered, Phantom, Altered, Misanswered, Broken} {
		failed := Check(sound())
		failed.Add(kind, "on purpose")
		require.NotEqual(t, clean, failed.Line(7))
	}
}

func TestTheCheckerLinksNeitherOnceboxNorItsKafkaClient(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	linked := strings.Fields(string(out))
	require.Contains(t, linked, "github.com/twmb/franz-go/pkg/kgo")
	for _, path := range linked[:len(linked)-1] { // the last is this package
		require.NotContains(t, path, "oncebox")
		require.NotContains(t, path, "kafka-go")
	}
}
