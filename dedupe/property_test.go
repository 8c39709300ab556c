package dedupe_test

import (
	"flag"
	"fmt"
	"math/big"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/oncebox/oncebox/dedupe"
	"github.com/oncebox/oncebox/internal/testenv/property"
)

// TestMain tries more values than rapid's default, since these are cheap.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.checks", "3000"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// writer makes JSON. The choices alone decide the value, and style only how it
// is spelled, so changing one choice gives a value that is nearly the same.
type writer struct {
	choices []int
	style   *rand.Rand
}

func (w *writer) choose(n int) int {
	if len(w.choices) == 0 {
		return 0
	}
	c := w.choices[0]
	w.choices = w.choices[1:]
	return c % n
}

func (w *writer) pick(from ...string) string  { return from[w.choose(len(from))] }
func (w *writer) spell(from ...string) string { return from[w.style.IntN(len(from))] }
func (w *writer) pad(s string) string {
	return w.spell("", " ", "\r\n\t") + s + w.spell("", " ")
}

func (w *writer) value() string {
	var parts []string
	switch w.choose(7) {
	case 0, 1:
		return w.pad(w.number())
	case 2:
		return w.pad(w.quote(w.pick("", "1", "a", "é", "e\u0301", "ÿ\"", "😂", "\\/\x00", "\ufffd", strings.Repeat("x", 120))))
	case 3:
		return w.pad(w.pick("null", "true", "false"))
	case 4:
		for range w.choose(4) {
			parts = append(parts, w.value())
		}
		return w.pad("[" + strings.Join(parts, ",") + "]")
	}
	for _, name := range []string{"", "a", "ab", "\ufb33", "😂"} {
		if w.choose(2) == 1 {
			parts = append(parts, w.pad(w.quote(name))+":"+w.value())
		}
	}
	w.style.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
	return w.pad("{" + strings.Join(parts, ",") + "}")
}

func (w *writer) quote(text string) string {
	var b strings.Builder
	for _, r := range text {
		if r >= ' ' && r != '"' && r != '\\' && w.style.IntN(3) > 0 {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.Encode([]rune{r}) {
			fmt.Fprintf(&b, w.spell(`\u%04x`, `\u%04X`), unit)
		}
	}
	return `"` + b.String() + `"`
}

func (w *writer) number() string {
	sign := w.pick("", "-")
	digits := w.pick("1", "10", "0", "101", "9007199254740992", "9007199254740993", "123456789012345678901234567890")
	exponent, _ := new(big.Int).SetString(w.pick("0", "1", "-1", "-20", "64", "400",
		"999999999999999999", "1000000000000000000", "-1000000000000000000", "9223372036854775808", "99999999999999999999999"), 10)

	zeros, places := w.style.IntN(13), w.style.IntN(13)
	digits = strings.Repeat("0", places) + digits + strings.Repeat("0", zeros)
	exponent.Add(exponent, big.NewInt(int64(places-zeros)))
	point := len(digits) - places
	text := sign + strings.TrimLeft(digits[:point-1], "0") + digits[point-1:point]
	if places > 0 {
		text += "." + digits[point:]
	}
	switch {
	case exponent.Sign() == 0:
		return text + w.spell("", "e0", "E-00")
	case exponent.Sign() < 0:
		return text + w.spell("e-", "E-0") + exponent.Neg(exponent).String()
	}
	return text + w.spell("e", "E+", "e00") + exponent.String()
}

// drawPair returns two spellings of values that are often equal and otherwise close.
func drawPair(t *rapid.T, size int, write func(*writer) string) (a, b string) {
	choices := rapid.SliceOfN(rapid.IntRange(0, 769), size, size).Draw(t, "choices")
	style := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "style"), 0))
	a = write(&writer{choices, style})
	if rapid.IntRange(0, 3).Draw(t, "change") > 0 {
		choices[rapid.IntRange(0, size-1).Draw(t, "at")] = rapid.IntRange(0, 769).Draw(t, "to")
	}
	return a, write(&writer{choices, style})
}

func TestFingerprintsAreEqualExactlyWhenValuesAre(t *testing.T) {
	t.Parallel()
	outcomes := map[bool]int{}
	property.Check(t, func(t *rapid.T) {
		a, b := drawPair(t, 40, func(w *writer) string { return w.spell("", bom) + w.value() })
		equal := normalize(decode(t, a)) == normalize(decode(t, b))
		require.Equal(t, equal, fingerprint(a) == fingerprint(b), "%s\n%s", a, b)
		outcomes[equal]++
	})
	require.Len(t, outcomes, 2, "the pairs must be both equal and unequal")
}

func TestNumericIDsAreEqualExactlyWhenNumbersAre(t *testing.T) {
	t.Parallel()
	extract := dedupe.FromJSON("id")
	property.Check(t, func(t *rapid.T) {
		a, b := drawPair(t, 3, (*writer).number)
		idA, err := extract(record(`{"id":` + a + `}`))
		require.NoError(t, err)
		idB, err := extract(record(`{"id":` + b + `}`))
		require.NoError(t, err)
		require.Equal(t, normalizeNumber(a), normalizeNumber(idA))
		require.Equal(t, normalizeNumber(a) == normalizeNumber(b), idA == idB, "%s and %s", a, b)
	})
}
