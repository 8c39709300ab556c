package main

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/integration/chaos/check"
)

const clientCount = 32

// crowd is all the clients.
type crowd struct {
	clients       []*client
	running       sync.WaitGroup
	stop, abandon context.CancelFunc
}

// client makes one request at a time, and retries it until it is answered.
type client struct {
	run    *run
	number int
	dice   *rand.Rand
	http   *http.Client
	fronts []*node
	front  int // where it was last answered
	calls  []*call
}

// call is a request as it is sent, and its record for the checker.
type call struct {
	check.Request
	key, secret string
	body        []byte
}

func (r *run) startClients(ctx context.Context) *crowd {
	c := new(crowd)
	ctx, c.abandon = context.WithCancel(ctx)
	open, stop := context.WithCancel(ctx)
	c.stop = stop
	web := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 2 * clientCount}}
	r.closers = append(r.closers, web.CloseIdleConnections)
	interval := clientCount * time.Second / time.Duration(r.rate)
	for i := range clientCount {
		cl := &client{run: r, number: i, dice: rand.New(rand.NewPCG(r.seed, uint64(1000+i))), http: web, fronts: r.regulars(app.Front), front: i}
		c.clients = append(c.clients, cl)
		c.running.Go(func() {
			// A client that was held up hurries until it is on time again.
			for due := r.began.Add(interval * time.Duration(i) / clientCount); sleep(open, time.Until(due)); due = due.Add(interval) {
				cl.act(ctx)
			}
		})
	}
	return c
}

// finish lets the requests under way be answered, and returns all that were made.
func (c *crowd) finish(patience time.Duration) (requests []check.Request) {
	c.stop()
	defer c.abandon()
	defer time.AfterFunc(patience, c.abandon).Stop()
	c.running.Wait()
	for _, cl := range c.clients {
		for _, call := range cl.calls {
			requests = append(requests, call.Request)
		}
	}
	return requests
}

// act makes a new request, and now and then repeats one.
func (c *client) act(ctx context.Context) {
	call := c.compose()
	c.calls = append(c.calls, call)
	switch n := c.dice.IntN(100); {
	case n < 3: // to both front ends at once
		twin, other := make(chan []check.Answer), c.front+1
		go func() { twin <- c.deliver(ctx, call, &other) }()
		call.Answers = append(c.deliver(ctx, call, &c.front), <-twin...)
	case n < 8: // followed by any earlier one
		call.Answers = c.deliver(ctx, call, &c.front)
		old := c.calls[c.dice.IntN(len(c.calls))]
		for _, answer := range c.deliver(ctx, old, &c.front) {
			answer.Late = true
			old.Answers = append(old.Answers, answer)
		}
	default:
		call.Answers = c.deliver(ctx, call, &c.front)
	}
	c.run.answered.Add(1)
}

func (c *client) compose() *call {
	pay := app.Payment{
		ID: fmt.Sprintf("c%d-%d", c.number, len(c.calls)), Account: app.Account(c.dice.IntN(app.Accounts)), Cents: 1 + c.dice.Int64N(1e6),
		// A sabotaged run has no failing handlers, so that only faults can expose it.
		Stumble: c.dice.IntN(200) == 0 && c.run.sabotage == "",
	}
	next := &call{Request: check.Request{Client: c.number, Webhook: c.dice.IntN(4) == 0}, key: pay.ID, secret: app.WebhookSecret}
	var last *call
	if len(c.calls) > 0 {
		last = c.calls[len(c.calls)-1]
	}
	if last != nil && c.dice.IntN(4) > 0 { // runs of one key put its order to the test
		pay.Account, next.Webhook = last.Account, last.Webhook
	}
	if next.Invalid = c.dice.IntN(50) == 0; next.Invalid {
		switch {
		case next.Webhook:
			next.secret = "another secret"
		case last != nil && !last.Webhook && !last.Invalid && c.dice.IntN(2) == 0:
			next.key = last.key
		default:
			pay.Decline = true
		}
	}
	next.Payment = check.Payment{ID: pay.ID, Account: pay.Account, Cents: pay.Cents}
	next.body, _ = json.Marshal(pay)
	return next
}

// deliver tries the front ends in turn, and returns the final answer, or none if ctx ends first.
func (c *client) deliver(ctx context.Context, call *call, front *int) []check.Answer {
	for limit, pause := time.Second, 20*time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
		attempt, cancel := context.WithTimeout(ctx, limit)
		answer, err := c.post(attempt, call, c.fronts[*front%len(c.fronts)].Listen)
		if attempt.Err() != nil {
			limit = min(2*limit, 30*time.Second)
		}
		cancel()
		if err == nil && answer.Status < 500 && answer.Status != http.StatusConflict && answer.Status != http.StatusRequestTimeout {
			return []check.Answer{answer}
		}
		if *front++; !sleep(ctx, pause) {
			return nil
		}
	}
}

func (c *client) post(ctx context.Context, call *call, addr string) (check.Answer, error) {
	path, header := "/payments", http.Header{"Idempotency-Key": {call.key}}
	if call.Webhook {
		mac := hmac.New(sha256.New, []byte(call.secret))
		mac.Write(call.body)
		path, header = "/webhook", http.Header{"X-Github-Delivery": {call.key}, "X-Hub-Signature-256": {fmt.Sprintf("sha256=%x", mac.Sum(nil))}}
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+addr+path, bytes.NewReader(call.body))
	if err != nil {
		return check.Answer{}, err
	}
	req.Header = header
	req.Header.Set("Content-Type", "application/json")
	resp, err := c.http.Do(req)
	if err != nil {
		return check.Answer{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return check.Answer{Status: resp.StatusCode, Body: string(body)}, err
}
