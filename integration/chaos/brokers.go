package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/oncebox/oncebox/internal/testenv/server"
)

const firstPartitions = 3

var kafkaConfig = server.KafkaConfig{
	Nodes:      3,
	JVMOptions: []string{"-Xms128m", "-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"},
	Properties: []string{"broker.session.timeout.ms=5000", "num.network.threads=2", "num.io.threads=2", "log.cleaner.backoff.ms=15000"},
}

func (r *run) createTopics(ctx context.Context) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(r.kafka.Brokers...), kgo.DisableClientMetrics(), kgo.MetadataMinAge(100*time.Millisecond))
	if err != nil {
		return err
	}
	r.admin, r.closers = kadm.NewClient(client), append(r.closers, client.Close)
	// The first topic is stamped by the brokers, and the second by the relay.
	for i, stamp := range []string{"LogAppendTime", "CreateTime"} {
		r.logs[i].Partitions = []int{firstPartitions}
		err := r.until(ctx, "a topic to be created", func(ctx context.Context) error {
			_, err := r.admin.CreateTopic(ctx, firstPartitions, 3, map[string]*string{"message.timestamp.type": &stamp}, r.topics[i])
			if errors.Is(err, kerr.TopicAlreadyExists) {
				return nil
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *run) ends(ctx context.Context) (kadm.ListedOffsets, error) {
	ends, err := r.admin.ListEndOffsets(ctx, r.topics[:]...)
	if err != nil {
		return nil, err
	}
	for i, topic := range r.topics {
		if want := slices.Max(r.logs[i].Partitions); len(ends[topic]) != want {
			return nil, fmt.Errorf("%s shows %d of its %d partitions", topic, len(ends[topic]), want)
		}
	}
	return ends, ends.Error()
}

// layout describes the partitions of both topics, and those that hold the groups.
func (r *run) layout(ctx context.Context) (partitions []kadm.PartitionDetail, err error) {
	topics, err := r.admin.ListTopicsWithInternal(ctx, r.topics[0], r.topics[1], "__consumer_offsets")
	if err != nil {
		return nil, err
	}
	topics.EachPartition(func(p kadm.PartitionDetail) { partitions = append(partitions, p) })
	return partitions, topics.Error()
}

// revive starts a broker, and waits until every replica is in sync, so that the
// next fault cannot take the only copy of a record.
func (r *run) revive(ctx context.Context, broker *server.Daemon) error {
	if err := r.until(ctx, "a broker to start", broker.Start); err != nil {
		return err
	}
	return r.until(ctx, "the replicas to catch up", func(ctx context.Context) error {
		partitions, err := r.layout(ctx)
		for _, p := range partitions {
			if len(p.ISR) < len(r.kafka.Nodes) {
				return fmt.Errorf("%s/%d has %v in sync", p.Topic, p.Partition, p.ISR)
			}
		}
		return err
	})
}

func (r *run) chooseBroker(f fault) *server.Daemon {
	i := f.dice().IntN(len(r.kafka.Nodes))
	r.note("%s: broker-%d, for %s", f.name, i+1, f.length)
	return r.kafka.Nodes[i]
}

func (r *run) killBroker(ctx context.Context, f fault) error {
	broker := r.chooseBroker(f)
	broker.Kill()
	sleep(ctx, f.length)
	return r.revive(ctx, broker)
}

func (r *run) freezeBroker(ctx context.Context, f fault) error {
	broker := r.chooseBroker(f)
	broker.Pause()
	sleep(ctx, f.length)
	broker.Resume()
	return r.revive(ctx, broker)
}

// rollBrokers stops early if the time is up, since on a busy machine each restart can take a minute.
func (r *run) rollBrokers(ctx context.Context, f fault) error {
	for _, i := range f.dice().Perm(len(r.kafka.Nodes)) {
		if time.Now().After(r.calm) {
			return errMissed
		}
		r.note("%s: broker-%d", f.name, i+1)
		r.kafka.Nodes[i].Stop()
		if err := r.revive(ctx, r.kafka.Nodes[i]); err != nil {
			return err
		}
	}
	return nil
}

// moveLeaders gives every partition another leader, and so each group another coordinator.
func (r *run) moveLeaders(ctx context.Context, f fault) error {
	r.note("%s", f.name)
	var wanted kadm.AlterPartitionAssignmentsReq
	return r.until(ctx, "the leaders to move", func(ctx context.Context) error {
		partitions, err := r.layout(ctx)
		if err != nil {
			return err
		}
		var unmoved kadm.TopicsSet
		for _, p := range partitions {
			if wanted[p.Topic][p.Partition] == nil {
				next := (slices.Index(p.Replicas, p.Leader) + 1) % len(p.Replicas)
				wanted.Assign(p.Topic, p.Partition, slices.Concat(p.Replicas[next:], p.Replicas[:next]))
			}
			if p.Leader != wanted[p.Topic][p.Partition][0] {
				unmoved.Add(p.Topic, p.Partition)
			}
		}
		if len(unmoved) == 0 {
			return nil
		}
		_, assignErr := r.admin.AlterPartitionAssignments(ctx, wanted)
		_, electErr := r.admin.ElectLeaders(ctx, kadm.ElectPreferredReplica, unmoved)
		return errors.Join(fmt.Errorf("%v have not moved", unmoved.Sorted()), assignErr, electErr)
	})
}

func (r *run) addPartition(ctx context.Context, f fault) error {
	i := f.dice().IntN(len(r.topics))
	topic, count := r.topics[i], slices.Max(r.logs[i].Partitions)+1
	r.note("%s: %s, making %d", f.name, topic, count)
	r.logs[i].Partitions = append(r.logs[i].Partitions, count)
	return r.until(ctx, "the partition to appear", func(ctx context.Context) error {
		_, updateErr := r.admin.UpdatePartitions(ctx, count, topic)
		if _, err := r.ends(ctx); err != nil {
			return errors.Join(err, updateErr)
		}
		return nil
	})
}
