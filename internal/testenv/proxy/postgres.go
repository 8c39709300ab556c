package proxy

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Postgres starts a proxy in front of the database that connString names.
// Connect to [Proxy.URL].
func Postgres(connString string) (*Proxy, error) {
	cfg, err := pgconn.ParseConfig(connString)
	if err != nil {
		return nil, fmt.Errorf("proxy: %w", err)
	}
	p := &Proxy{newCodec: func() codec { return &postgresCodec{prepared: map[string]string{}} }}
	_, target := pgconn.NetworkAddress(cfg.Host, cfg.Port)
	addr, err := p.frontFor(target)
	if err != nil {
		return nil, err
	}
	u, err := url.Parse(connString)
	if err != nil || !strings.HasPrefix(u.Scheme, "postgres") {
		p.url = fmt.Sprintf("%s host=%s port=%d sslmode=disable", connString, addr.IP, addr.Port)
		return p, nil
	}
	query := u.Query()
	query.Del("host")
	query.Del("port")
	query.Set("sslmode", "disable")
	u.Host, u.RawQuery = addr.String(), strings.ReplaceAll(query.Encode(), "+", "%20")
	p.url = u.String()
	return p, nil
}

// URL returns the connection string that leads through a [Postgres] proxy.
func (p *Proxy) URL() string { return p.url }

var commitStatement = regexp.MustCompile(`(?i)(^|;)\s*commit\b`)

// Commit matches an explicit COMMIT: alone, in a batch, or among other statements.
func Commit(r Request) bool { return commitStatement.MatchString(r.SQL) }

// These match oncebox's commits that matter, and not those of reads or checkpoints.
var (
	// CommitOfClaims matches the commit of a handler's writes with their claims.
	CommitOfClaims = SQL("CLOSE oncebox_guard")
	// CommitOfPlans matches the commit of what a relay is about to send.
	CommitOfPlans = SQL(`INSERT INTO "oncebox".outbox_plans`)
)

// SQL matches a statement that contains text, in the same case.
func SQL(text string) Match {
	return func(r Request) bool { return strings.Contains(r.SQL, text) }
}

// postgresCodec numbers exchanges by counting: start-up, each Query and each
// Sync is answered by frames that end with one ReadyForQuery.
type postgresCodec struct {
	asked    int64
	bound    int64 // the exchange of the last Bind
	prepared map[string]string

	answered int64
}

func (c *postgresCodec) request(buf []byte) (int, request) {
	if c.asked == 0 { // the start-up message has no type byte
		n := postgresFrame(buf, 0)
		if n > 0 {
			c.asked++
		}
		return n, request{}
	}
	n := postgresFrame(buf, 1)
	if n == 0 {
		return 0, request{}
	}
	req := request{Request: Request{APIKey: -1, Data: buf[:n]}, exchange: c.asked}
	first, rest, _ := bytes.Cut(buf[5:n], []byte{0})
	second, _, _ := bytes.Cut(rest, []byte{0})
	switch buf[0] {
	case 'Q': // Query: text
		req.SQL, req.trappable = string(first), true
		c.asked++
	case 'P': // Parse: name, text
		c.prepared[string(first)] = string(second)
	case 'B': // Bind: portal, name
		req.SQL, req.trappable = c.prepared[string(second)], true
		req.MidBatch, c.bound = c.bound == c.asked, c.asked
	case 'S':
		c.asked++
	}
	return n, req
}

func (c *postgresCodec) reply(buf []byte) (int, reply) {
	n := postgresFrame(buf, 1)
	rep := reply{data: buf[:n], exchange: c.answered, last: n > 0 && buf[0] == 'Z'}
	if rep.last {
		c.answered++
	}
	return n, rep
}

// postgresFrame returns the size of the frame whose length is at buf[at:], or 0.
func postgresFrame(buf []byte, at int) int {
	if len(buf) < at+4 {
		return 0
	}
	if n := at + max(4, int(binary.BigEndian.Uint32(buf[at:]))); n <= len(buf) {
		return n
	}
	return 0
}
