package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/internal/testenv/proxy"
)

// link is one kind of connection.
type link struct {
	users []app.Role
	proxy func(*node) *proxy.Proxy
}

var (
	toPostgres = link{[]app.Role{app.Front, app.Relay, app.Worker}, func(n *node) *proxy.Proxy { return n.postgres }}
	toKafka    = link{[]app.Role{app.Relay, app.Worker}, func(n *node) *proxy.Proxy { return n.kafka }}
)

// A disturbance is begun on a proxy, and ended after the fault's length.
type disturbance struct {
	detail     string
	begin, end func(*proxy.Proxy)
}

func reset(*rand.Rand) disturbance {
	return disturbance{"at once", (*proxy.Proxy).Reset, func(*proxy.Proxy) {}}
}

func delay(dice *rand.Rand) disturbance {
	d := time.Duration(20+dice.IntN(400)) * time.Millisecond
	return disturbance{fmt.Sprint("by ", d), func(p *proxy.Proxy) { p.SetDelay(d) }, func(p *proxy.Proxy) { p.SetDelay(0) }}
}

func blackHole(dice *rand.Rand) disturbance {
	if dice.IntN(2) == 0 {
		return disturbance{"delivering late", (*proxy.Proxy).Pause, (*proxy.Proxy).Resume}
	}
	return disturbance{"losing what was sent", (*proxy.Proxy).Pause, func(p *proxy.Proxy) {
		p.Reset()
		p.Resume()
	}}
}

// disturb acts on one node, or one time in four on all.
func disturb(l link, choose func(*rand.Rand) disturbance) injector {
	return func(r *run, ctx context.Context, f fault) error {
		dice := f.dice()
		d, nodes, who := choose(dice), r.regulars(l.users...), "all"
		if dice.IntN(4) > 0 {
			n := r.victim(ctx, l.users[dice.IntN(len(l.users))], dice)
			nodes, who = []*node{n}, n.Name
		}
		if !slices.ContainsFunc(nodes, func(n *node) bool { return l.proxy(n).Connections() > 0 }) {
			return errMissed
		}
		r.note("%s: %s, %s, for %s", f.name, who, d.detail, f.length)
		for _, n := range nodes {
			d.begin(l.proxy(n))
			defer d.end(l.proxy(n))
		}
		sleep(ctx, f.length)
		return nil
	}
}

// dropReply lets the server act on a request, and cuts the connection instead of passing on its answer.
func dropReply(role app.Role, l link, match proxy.Match) injector {
	return func(r *run, ctx context.Context, f fault) error {
		n, release := r.catch(ctx, role, func(n *node) *proxy.Trap { return l.proxy(n).DropReply(match) })
		defer release()
		if n == nil {
			return errMissed
		}
		r.note("%s: %s", f.name, n.Name)
		return nil
	}
}

// catch sets a trap for each node of a role, and returns the first node caught,
// or nil if none is in time. Only that node's trap stays, until release.
func (r *run) catch(ctx context.Context, role app.Role, set func(*node) *proxy.Trap) (_ *node, release func()) {
	traps := map[*node]*proxy.Trap{}
	for _, n := range r.regulars(role) {
		traps[n] = set(n)
	}
	defer func() {
		for _, trap := range traps {
			trap.Release()
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for sleep(ctx, 10*time.Millisecond) {
		for n, trap := range traps {
			if trap.HasSprung() {
				delete(traps, n)
				return n, trap.Release
			}
		}
	}
	return nil, func() {}
}
