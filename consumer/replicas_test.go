//go:build replicas

package consumer_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/consumer"
	"github.com/oncebox/oncebox/internal/testenv"
	"github.com/oncebox/oncebox/internal/testenv/server"
)

func TestAnUncleanElectionOfAReplicaThatIsBehindIsReportedAsAGap(t *testing.T) {
	r := newRig(t, 1)
	k := testenv.StartKafka(t, server.KafkaConfig{Nodes: 3, Properties: []string{"unclean.leader.election.interval.ms=1000"}})
	onCluster := func(c *consumer.Config) { c.Brokers = k.Brokers }
	admin := k.Admin(t)
	_, err := admin.CreateTopic(t.Context(), 1, 2, map[string]*string{"min.insync.replicas": new("1"), "unclean.leader.election.enable": new("true")}, r.topic)
	require.NoError(t, err)
	var leader, follower int32
	testenv.Eventually(t, "both replicas to be in sync", func() bool {
		md, err := admin.Metadata(t.Context(), r.topic)
		p := md.Topics[r.topic].Partitions[0]
		if err != nil || len(p.ISR) < 2 || p.Leader != p.Replicas[0] {
			return false
		}
		leader, follower = p.Replicas[0], p.Replicas[1]
		return true
	})

	k.Produce(t, r.topic, series(0, 5, 1)...)
	k.Nodes[follower-1].Stop()
	k.Produce(t, r.topic, series(5, 10, 1)...)
	c := r.start(recorder, onCluster)
	r.awaitCount(1, "oncebox.checkpoints WHERE next_offset = 10")
	k.Nodes[leader-1].Kill()
	require.NoError(t, k.Nodes[follower-1].Start(t.Context()))

	err = c.failure()
	gap, ok := errors.AsType[*consumer.GapError](err)
	require.True(t, ok, "%v", err)
	require.Equal(t, consumer.GapError{Topic: r.topic, From: 5, To: 10, Truncated: true}, *gap)
	r.requireOnceInOrder(10)

	// The lost offsets are given to new records, and none of those is passed over.
	k.Produce(t, r.topic, series(10, 13, 1)...)
	r.start(recorder, onCluster, func(c *consumer.Config) { c.SkipGaps = true })
	r.awaitCount(13, "effects")
	r.requireOnceInOrder(13)
}
