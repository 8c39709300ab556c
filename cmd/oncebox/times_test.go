package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// What the CLI prints of a time or a duration, it reads back.
func FuzzTimes(f *testing.F) {
	for _, seed := range []string{"now", "2h ago", "1.5d3h", "90s", "99999d", "2026-03-01T14:00:00Z", "2026-03-01 14:00 UTC", "2026-03-01"} {
		f.Add(seed)
	}
	now := time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)
	f.Fuzz(func(t *testing.T, text string) {
		if d, err := parseDuration(text); err == nil && d < 200*365*day {
			again, err := parseDuration(formatDuration(d))
			require.NoError(t, err)
			require.LessOrEqual(t, (again - d).Abs(), time.Second/2)
		}
		if at, err := parseTime(text, now); err == nil && at.Year() > 1972 && at.Year() < 9999 {
			again, err := parseTime(formatTime(at), now)
			require.NoError(t, err)
			require.WithinDuration(t, at, again, time.Millisecond)
		}
	})
}
