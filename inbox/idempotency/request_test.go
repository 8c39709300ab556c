package idempotency

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/oncebox/oncebox/dedupe"
)

func TestKeysAreReadBareOrQuoted(t *testing.T) {
	long := strings.Repeat("é", 255)
	for line, want := range map[string]string{
		`a`: `a`, ` "a" `: `a`, `a b,c;d`: `a b,c;d`, `"a\"\\"`: `a"\`, `a"`: `a"`, long: long, `"` + long + `"`: long,
	} {
		got, err := parseKeys([]string{line, line})
		require.NoError(t, err, line)
		require.Equal(t, want, got)
	}
	for line, want := range map[string]string{
		``: "empty", `""`: "empty", `" "`: "empty", `"a`: "no closing quote", `"a", "b"`: "after its closing quote", `"\n"`: "backslash", `"\`: "backslash",
		"a\tb": "control", "\xff": "UTF-8", long + "x": "longer than 255", `"` + derivedPrefix + `"`: "control",
	} {
		_, err := parseKeys([]string{line})
		require.ErrorContains(t, err, want, line)
	}
	_, err := parseKeys([]string{"a", "b"})
	require.ErrorContains(t, err, "twice")
}

func FuzzKeyHeader(f *testing.F) {
	for _, seed := range []string{`8e03978e-40d5`, `"a\"b"`, `"`, `" a"`, "\t\xff", `"a";v=1`, `\`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		key, err := parseKey(line)
		if err != nil {
			return
		}
		require.True(t, key != "" && utf8.RuneCountInString(key) <= 255 && !strings.ContainsFunc(key, unicode.IsControl))
		again, err := parseKey(`"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(key) + `"`)
		require.NoError(t, err)
		require.Equal(t, key, again)
	})
}

func FuzzRequestFingerprint(f *testing.F) {
	f.Add("application/x-www-form-urlencoded", "a=1&b=%32", "b=2&a=1")
	f.Add("multipart/form-data; boundary=x", "--x\r\na\r\n--x--", "--x\r\nb\r\n--x--")
	f.Add("application/json", `{"a":1}`, `{"a":1.0}`)
	f.Add("text/plain", "a", "a ")
	f.Fuzz(func(t *testing.T, contentType, a, b string) {
		of := func(method, body string) dedupe.Fingerprint {
			return fingerprint(method, "/", contentType, []byte(body))
		}
		require.NotEqual(t, of(http.MethodPost, a), of(http.MethodPut, a))
		if a == b || of(http.MethodPost, a) != of(http.MethodPost, b) {
			return
		}
		// Unequal bodies with one fingerprint must be the same form, or the same JSON.
		formA, errA := url.ParseQuery(a)
		formB, errB := url.ParseQuery(b)
		sameForm := errA == nil && errB == nil && maps.EqualFunc(formA, formB, slices.Equal)
		require.True(t, sameForm || dedupe.FingerprintOf([]byte(a)) == dedupe.FingerprintOf([]byte(b)))
	})
}

func printOf(path, contentType, body string) dedupe.Fingerprint {
	return fingerprint(http.MethodPost, target(httptest.NewRequest(http.MethodPost, path, nil)), contentType, []byte(body))
}

func TestFingerprintsIgnoreSpellingAndNothingElse(t *testing.T) {
	const form, json = "application/x-www-form-urlencoded", "application/json"
	multipart := func(boundary, value string) dedupe.Fingerprint {
		return printOf("/", "multipart/form-data; boundary="+boundary,
			"--"+boundary+"\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n"+value+"\r\n--"+boundary+"--\r\n")
	}
	groups := [][]dedupe.Fingerprint{
		{printOf("/", json, `{"a":1,"b":"/"}`), printOf("/", form, "\ufeff { \"b\": \"\\/\", \"a\": 1e0 }\n"), printOf("/?", json+"; charset=utf-8", `{"a":1.0,"b":"/"}`)},
		{printOf("/", json, `{"a":9007199254740992}`)},
		{printOf("/", json, `{"a":9007199254740993}`)},
		{printOf("/", json, ``), printOf("/", form, ``), printOf("/", "", ``)},
		{printOf("/?a=1&b=x+y", "", ""), printOf("/?b=x%20y&a=1", "", "")},
		{printOf("/?a=1&a=2", "", "")},
		{printOf("/?a=2&a=1", "", "")},
		{printOf("/?a=1;b=2", "", "")},
		{printOf("/?a=1;b=3", "", "")},
		{printOf("/a/b", "", "")},
		{printOf("/a%2Fb", "", "")},
		{printOf("/", form, "a=1&b=2"), printOf("/", form+"; charset=UTF-8", "b=2&a=%31")},
		{printOf("/", form, "a=1.0&b=2")},
		{printOf("/", "text/plain", "a=1&b=2")},
		{multipart("x1", "1"), multipart("y2", "1")},
		{multipart("x1", "1.0")},
	}
	seen := map[dedupe.Fingerprint]bool{}
	for i, group := range groups {
		require.False(t, seen[group[0]], "group %d is like an earlier one", i)
		seen[group[0]] = true
		for _, f := range group {
			require.Equal(t, group[0], f, "group %d", i)
		}
	}
	require.Equal(t, "01c3cb0ce40f114316289f54142a5fe230", groups[0][0].String(), "stored records hold this value")
}

func TestCanonicalFormsOfPublishedSamplesAreTheSameRequest(t *testing.T) {
	inputs, _ := filepath.Glob("../../../shared/data/json-canonicalization/input/*.json")
	if len(inputs) == 0 {
		t.Skip("../shared/data is absent")
	}
	for _, path := range inputs {
		input, err := os.ReadFile(path)
		require.NoError(t, err)
		output, err := os.ReadFile(filepath.Join(path, "../../output", filepath.Base(path)))
		require.NoError(t, err)
		rounded := filepath.Base(path) == "values.json" // RFC 8785 drops digits there
		require.Equal(t, !rounded, printOf("/", "application/json", string(input)) == printOf("/", "application/json", string(output)), path)
	}
}
