package console

import (
	"html"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/oncebox/oncebox/internal/testenv/property"
)

func TestInvisibleCharactersAreMarkedAndOthersKept(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "Größe 注文 שלום 🙂 \ufffd", escape("Größe 注文 שלום 🙂 \ufffd", ""))
	for raw, want := range map[string]string{
		"\u200b": `\u200b`, "\u2066": `\u2066`, "\u061c": `\u061c`, "\u00a0": `\u00a0`, "\u3164": `\u3164`, "\ufe0f": `\ufe0f`,
		"\u2028": `\u2028`, "\u0085": `\u0085`, "\U000e0041": `\U000e0041`, "\x7f": `\x7f`, "\xc3": `\xc3`, "\n": `\n`,
	} {
		assert.Equal(t, "a<mark>"+want+"</mark>b", escape("a"+raw+"b", ""))
	}
}

func TestLongTextIsCutBetweenCharacters(t *testing.T) {
	t.Parallel()
	got := string(brief("x" + strings.Repeat("注", 100)))
	assert.Contains(t, got, ">x"+strings.Repeat("注", 79)+"<")
	assert.Contains(t, got, "63 bytes more")
}

func TestAFieldCarriesAnyBytesAsVisibleText(t *testing.T) {
	t.Parallel()
	assert.Equal(t, `"quoted"`, unfield(`"quoted"`))
	pieces := rapid.SliceOf(rapid.SampledFrom([]string{`"`, `\`, "n", "x41", "\n", "\xff", "\x00", "é", "\u202e", " "}))
	property.Check(t, func(t *rapid.T) {
		s := strings.Join(pieces.Draw(t, "pieces"), "")
		for _, s := range []string{s, `"` + s + `"`} {
			require.Equal(t, s, unfield(field(s)))
			require.NotContains(t, escape(field(s), ""), "<mark>")
		}
	})
}

func TestPayloadsAreShownByKind(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "Null", payloadOf(nil).Kind)
	for _, c := range []struct {
		value, kind, want, shown string
	}{
		{"", "Empty", "", ""},
		{`{"n":12345678901234567890.10,"n":1E400,"s":"\u0041<"}`, "JSON", "{\n  \"n\": 12345678901234567890.10,\n  \"n\": 1E400,\n  \"s\": \"\\u0041<\"\n}", ""},
		{`{"a":1} trailing`, "Text", `{"a":1} trailing`, ""},
		{"\x00\xff<a", "Binary", "00000000  00 ff 3c 61", ""},
		{strings.Repeat("\xff", 5000), "Binary", "00000ff0  ff", "4.0 KiB"},
		{strings.Repeat("注", 30_000), "Text", "注</bdi>", "64.0 KiB"},
		{`["` + strings.Repeat("x", 70_000) + `"]`, "JSON", "xxx", "64.0 KiB"},
		{strings.Repeat("[", 9000) + strings.Repeat("0,", 100_000) + "0" + strings.Repeat("]", 9000), "JSON", "[\n  [\n", "64.0 KiB"},
	} {
		p := payloadOf([]byte(c.value))
		assert.Equal(t, c.kind, p.Kind)
		assert.Equal(t, c.shown, p.Shown)
		assert.Contains(t, html.UnescapeString(string(p.HTML)), c.want)
		assert.Less(t, len(p.HTML), blockBytes+100)
	}
}
