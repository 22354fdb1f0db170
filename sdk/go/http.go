package tallylock

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"unicode/utf8"

	"go.opentelemetry.io/otel/trace"
)

const (
	ownerHeader = "Tallylock-Owner"
	holdHeader  = "Tallylock-Hold"
	traceHeader = "Traceparent"

	maxOwnerBytes = 128
	// Servers refuse long headers, and the id of a large batch can be very long.
	maxHoldBytes = 4096
)

var (
	traceparentForm = regexp.MustCompile(`^([\da-f]{2})-([\da-f]{32})-([\da-f]{16})-[\da-f]{2}(-[ -~]*)?$`)
	holdForm        = regexp.MustCompile(`^[\w.-]+$`)
)

// Middleware serves each request as the owner that its headers name, or as a fresh one, until the
// handler returns.
func Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s := scopeFrom(r.Context(), r.Header)
		defer s.ended.Store(true)
		next.ServeHTTP(w, r.WithContext(s.enter(r.Context())))
	})
}

// WithOwnerFrom runs work as the owner that a request's or a message's headers name, or as a fresh
// one, until it returns.
func WithOwnerFrom(ctx context.Context, header http.Header, work func(context.Context) error) error {
	s := scopeFrom(ctx, header)
	defer s.ended.Store(true)
	return work(s.enter(ctx))
}

// SetOwnerHeaders sets the headers that make the next service the same owner, if there is one.
func SetOwnerHeaders(ctx context.Context, header http.Header) {
	s := scopeOf(ctx)
	if s.owner == "" {
		return
	}
	// Also when it is the trace id, since instrumentation or a proxy may replace traceparent.
	header.Set(ownerHeader, strings.ReplaceAll(url.QueryEscape(s.owner), "+", "%20"))
	if parent := traceparent(ctx); parent != "" {
		header.Set(traceHeader, parent)
	} else if _, err := trace.TraceIDFromHex(s.owner); err == nil {
		header.Set(traceHeader, "00-"+s.owner+"-"+freshID()[:16]+"-00")
	}
	nearest, lost := s.holdsAround()
	for _, hold := range []*Hold{lost, nearest} {
		if hold != nil && len(hold.ID) <= maxHoldBytes {
			header.Set(holdHeader, hold.ID)
			return
		}
	}
	if s.enclosing != "" {
		header.Set(holdHeader, s.enclosing)
	}
}

func scopeFrom(ctx context.Context, header http.Header) *scope {
	s := &scope{enclosing: agreed(values(header, holdHeader), readHold), served: true}
	parents := values(header, traceHeader)
	traceID := agreed(parents, readTraceID)
	if traceID != "" {
		s.traceparent = parents[0]
	} else if span := trace.SpanFromContext(ctx); isLive(span) {
		traceID = span.SpanContext().TraceID().String()
	}
	s.owner = ownerOrFresh(cmp.Or(agreed(values(header, ownerHeader), readOwner), traceID))
	return s
}

// values does not rely on canonical names, which gRPC metadata and message attributes lack.
func values(header http.Header, name string) []string {
	var found []string
	for key, lines := range header {
		if strings.EqualFold(key, name) {
			found = append(found, strings.Split(strings.Join(lines, ","), ",")...)
		}
	}
	return convert(found, strings.TrimSpace)
}

// agreed reads a header that two layers of instrumentation may each have added. It counts if they
// say the same. A malformed one reads as "", and so is ignored.
func agreed(values []string, read func(string) string) (meaning string) {
	for i, value := range values {
		if i > 0 && read(value) != meaning {
			return ""
		}
		meaning = read(value)
	}
	return meaning
}

func readTraceID(header string) string {
	part := traceparentForm.FindStringSubmatch(header)
	if part == nil || part[1] == "ff" || part[1] == "00" && part[4] != "" ||
		strings.Trim(part[2], "0") == "" || strings.Trim(part[3], "0") == "" {
		return ""
	}
	return part[2]
}

func readOwner(header string) string {
	owner, err := url.PathUnescape(header)
	if err != nil || !utf8.ValidString(owner) || len(owner) > maxOwnerBytes {
		return ""
	}
	return owner
}

func readHold(header string) string {
	if len(header) > maxHoldBytes || !holdForm.MatchString(header) {
		return ""
	}
	return header
}
