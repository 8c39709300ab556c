// Package check judges a chaos run from outside: from what clients were told,
// the application's own table of effects, and the records in Kafka. It imports
// nothing of oncebox, and not kafka-go either.
//
// A request takes effect at stage 0, in a front end. Each stage but the last then
// sends one message, which the next stage handles: Logs[0] lies between stages 0
// and 1, and Logs[1] between 1 and 2.
package check

// Stages is how many effects an accepted request has.
const Stages = 3

// History is all that is known about a run once it has drained.
type History struct {
	Requests []Request
	Effects  []Effect
	Logs     [Stages - 1]Log
}

// Payment is what a request asks for, and what each stage passes on.
type Payment struct {
	ID      string `json:"id"`
	Account string `json:"account"`
	Cents   int64  `json:"cents"`
}

// Request is one operation, however often it was sent. A client's requests
// stand in the order made, and it waits for an answer before it makes the next.
type Request struct {
	Payment
	Client  int
	Webhook bool
	// Invalid says that it deserves a refusal.
	Invalid bool
	// Answers holds each answer that did not ask for a retry.
	Answers []Answer
}

// Answer is an HTTP response. For an accepted request other than a webhook,
// the body is a JSON object with the turn of the effect at stage 0.
type Answer struct {
	Status int
	Body   string
	// Late says that the request had been answered before it was sent this time.
	Late bool
}

func (a Answer) accepts() bool { return a.Status/100 == 2 }

// Effect is one row written by a handler.
type Effect struct {
	Payment
	Stage int
	// Turn counts the account's effects at this stage. It is drawn under the
	// account's row lock, so it gives the order of their commits.
	Turn int64
}

// Log is a topic.
type Log struct {
	// Partitions lists each number of partitions that it has had, oldest first.
	Partitions []int
	Records    []Record
	// Rewinds has its group's progress before each time that it was set back.
	Rewinds []Progress
}

// Progress is how far a topic's group had come.
type Progress struct {
	// Committed is the next offset of each partition.
	Committed map[int]int64
	// Turns is each account's last turn at the stage that reads the topic, and
	// Parked the message ids stored for later. Both were read after Committed.
	Turns  map[string]int64
	Parked []string
}

// Record is one physical record. Payment is zero if the value is unreadable.
type Record struct {
	Payment
	MessageID string
	Key       string
	Partition int
	Offset    int64
	// Time is its timestamp in milliseconds.
	Time int64
}
