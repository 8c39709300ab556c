package main

import (
	"context"
	"math/rand/v2"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
)

// victim picks a node of a role. Of the relays it takes the leader, if Postgres can name one.
func (r *run) victim(ctx context.Context, role app.Role, dice *rand.Rand) *node {
	nodes := r.regulars(role)
	chosen := nodes[dice.IntN(len(nodes))]
	var leader string
	if role == app.Relay && r.query(ctx, `SELECT leader FROM oncebox.outbox_lease`, &leader) == nil {
		for _, n := range nodes {
			if n.Name == leader {
				return n
			}
		}
	}
	return chosen
}

func kill(role app.Role) injector {
	return func(r *run, ctx context.Context, f fault) error {
		n := r.victim(ctx, role, f.dice())
		r.note("%s: %s, down for %s", f.name, n.Name, f.length)
		r.kill(n)
		sleep(ctx, f.length)
		return r.start(n)
	}
}

func freeze(role app.Role) injector {
	return func(r *run, ctx context.Context, f fault) error {
		n := r.victim(ctx, role, f.dice())
		r.note("%s: %s, for %s", f.name, n.Name, f.length)
		l := n.life.Load()
		l.Pause()
		defer l.Resume()
		sleep(ctx, f.length)
		return nil
	}
}

// killInMidSend holds a produce request, kills its sender, and delivers the
// request once the other relay has had time to take over.
func (r *run) killInMidSend(ctx context.Context, f fault) error {
	n, release := r.catch(ctx, app.Relay, func(n *node) *proxy.Trap { return n.kafka.HoldRequest(proxy.Produce) })
	defer release()
	if n == nil {
		return errMissed
	}
	r.note("%s: %s, whose request arrives in %s", f.name, n.Name, f.length)
	r.kill(n)
	sleep(ctx, f.length)
	return r.start(n)
}

func (r *run) leave(ctx context.Context, f fault) error {
	n := r.victim(ctx, app.Worker, f.dice())
	r.note("%s: %s, for %s", f.name, n.Name, f.length)
	r.stopAll([]*node{n})
	sleep(ctx, f.length)
	return r.start(n)
}

func (r *run) join(ctx context.Context, f fault) error {
	spare := r.nodes[len(r.nodes)-1]
	r.note("%s: %s, for %s", f.name, spare.Name, f.length)
	if err := r.start(spare); err != nil {
		return err
	}
	sleep(ctx, f.length)
	r.stopAll([]*node{spare})
	return nil
}
