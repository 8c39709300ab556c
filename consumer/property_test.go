package consumer

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/oncebox/oncebox/internal/ledger"
	"github.com/oncebox/oncebox/internal/testenv/property"
)

func TestAWindowStopsAtTheFirstUnfinishedMessage(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		var (
			w               window
			all, unfinished []*entry
			end, passed     int64
			added, freed    int
		)
		t.Repeat(map[string]func(*rapid.T){
			"fetch": func(t *rapid.T) {
				s := stretch{entries: make([]entry, rapid.IntRange(0, 4).Draw(t, "messages")), bytes: rapid.IntRange(1, 9).Draw(t, "bytes")}
				for i := range s.entries {
					e := &s.entries[i]
					e.Message.Offset = end + rapid.Int64Range(0, 2).Draw(t, "gap")
					end = e.Message.Offset + 1
					all, unfinished = append(all, e), append(unfinished, e)
				}
				end += rapid.Int64Range(0, 2).Draw(t, "tail")
				s.next, added = end, added+s.bytes
				w.add(s)
			},
			"finish": func(t *rapid.T) {
				if len(unfinished) == 0 {
					t.Skip("nothing to finish")
				}
				i := rapid.IntRange(0, len(unfinished)-1).Draw(t, "which")
				unfinished[i].Expires = rapid.Int64Range(0, 5).Draw(t, "expires")
				unfinished[i].done.Store(true)
				unfinished = slices.Delete(unfinished, i, i+1)
			},
			"": func(t *rapid.T) {
				freed += w.advance()
				want := end
				if len(unfinished) > 0 {
					want = unfinished[0].Message.Offset
				} else {
					require.Equal(t, added, freed)
				}
				expiries := []int64{}
				for _, e := range all {
					if e.Message.Offset >= passed && e.Message.Offset < want && e.Expires != 0 {
						expiries = append(expiries, e.Expires)
					}
				}
				next, expires := w.takeProgress()
				require.Equal(t, want, next)
				require.Equal(t, append(slices.Sorted(slices.Values(expiries)), 0)[0], expires)
				require.Equal(t, added-freed, w.held())
				passed = next
			},
		})
	})
}

func TestLanesGiveOutEachMessageOnceAndAKeyToOneLaneInOrder(t *testing.T) {
	type name struct {
		src *ledger.Source
		key string
	}
	sources := []*ledger.Source{{Name: "a"}, {Name: "b"}}
	property.Check(t, func(t *rapid.T) {
		l := newLanes(rapid.IntRange(1, 4).Draw(t, "lanes"))
		var (
			waiting []*entry
			taken   []*load
			holder  = map[name]*load{}
		)
		nameOf := func(e *entry) name { return name{e.part.src, string(e.Message.Key)} }
		free := func(e *entry) bool { return e.Message.Key == nil || holder[nameOf(e)] == nil }
		t.Repeat(map[string]func(*rapid.T){
			"push": func(t *rapid.T) {
				part := &partition{src: rapid.SampledFrom(sources).Draw(t, "source")}
				entries := make([]entry, rapid.IntRange(1, 5).Draw(t, "messages"))
				for i := range entries {
					entries[i].part, entries[i].Message.Key = part, rapid.SampledFrom([][]byte{nil, {}, {1}, {2}}).Draw(t, "key")
					waiting = append(waiting, &entries[i])
				}
				l.push(part.src, entries)
			},
			"take": func(t *rapid.T) {
				oldest := slices.IndexFunc(waiting, free)
				require.Equal(t, oldest >= 0, l.oldest() != nil, "there is work exactly when a free key has a message")
				if oldest < 0 {
					t.Skip("it would block")
				}
				into, size := &load{}, rapid.IntRange(1, 6).Draw(t, "size")
				require.True(t, l.take(into, func() int { return size }))
				require.LessOrEqual(t, len(into.entries), size)
				require.Same(t, waiting[oldest], into.entries[0])
				for _, e := range into.entries {
					require.Same(t, into.entries[0].part.src, e.part.src)
					i := slices.Index(waiting, e)
					require.GreaterOrEqual(t, i, 0, "given out twice")
					if e.Message.Key != nil {
						require.True(t, free(e) || holder[nameOf(e)] == into, "its key is in another lane")
						require.False(t, slices.ContainsFunc(waiting[:i], func(o *entry) bool { return o.Message.Key != nil && nameOf(o) == nameOf(e) }), "overtook")
						holder[nameOf(e)] = into
					}
					waiting = slices.Delete(waiting, i, i+1)
				}
				taken = append(taken, into)
			},
			"finish": func(t *rapid.T) {
				if len(taken) == 0 {
					t.Skip("nothing to finish")
				}
				i := rapid.IntRange(0, len(taken)-1).Draw(t, "which")
				for _, e := range taken[i].entries {
					if e.Message.Key != nil {
						delete(holder, nameOf(e))
					}
				}
				l.giveBack(taken[i])
				taken = slices.Delete(taken, i, i+1)
			},
			"": func(t *rapid.T) { require.Equal(t, len(waiting)+len(taken) == 0, l.active == 0) },
		})
	})
}
