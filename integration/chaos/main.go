// Command chaos runs a two-stage pipeline on three Kafka brokers and a replicated
// Postgres, injects faults on a seeded schedule, and has an independent checker
// judge the result. docs/chaos.md describes it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/oncebox/oncebox/integration/chaos/app"
	"github.com/oncebox/oncebox/internal/testenv/server"
)

func main() {
	if err := command(); err != nil {
		if !errors.Is(err, errViolated) {
			fmt.Fprintln(os.Stderr, "chaos:", err)
		}
		os.Exit(1)
	}
}

// errViolated is not printed, so that the verdict stays the last line.
var errViolated = errors.New("a check failed")

func command() error {
	o := options{out: os.Stdout}
	flag.DurationVar(&o.duration, "duration", 10*time.Minute, "how long faults are injected")
	flag.Uint64Var(&o.seed, "seed", 1, "chooses the faults and the requests")
	flag.IntVar(&o.rate, "rate", 400, "requests a second, on average, if the pipeline keeps up")
	flag.DurationVar(&o.patience, "patience", 5*time.Minute, "how long the drain, or a server's recovery, may take")
	flag.StringVar((*string)(&o.sabotage), "sabotage", "", "a mistake for the checker to find: relay or claim")
	flag.BoolVar(&o.keep, "keep", false, "keep the logs of a clean run too")
	printOnly := flag.Bool("schedule", false, "print the schedule and run nothing")
	flag.Parse()
	switch {
	case flag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flag.Arg(0))
	case o.duration <= 0 || o.rate <= 0 || o.patience <= 0:
		return errors.New("-duration, -rate and -patience must be positive")
	case o.sabotage != "" && o.sabotage != app.PlainRelay && o.sabotage != app.SeparateClaim:
		return fmt.Errorf("-sabotage is relay or claim, not %q", o.sabotage)
	}
	o.schedule = newSchedule(o.seed, o.duration)
	if *printOnly {
		fmt.Print(o.schedule)
		return nil
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	fmt.Println("Starting three Kafka brokers, Postgres and its standby.")
	kafka, err := server.StartKafka(ctx, kafkaConfig)
	if err != nil {
		return err
	}
	defer kafka.Close()
	result, err := execute(ctx, kafka, o)
	if err == nil && !result.Clean() {
		return errViolated
	}
	return err
}
