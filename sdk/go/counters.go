package tallylock

import (
	"context"
	"iter"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"tallylock.dev/tallylock/internal/pb"
)

// Admission is the answer to an add.
type Admission struct {
	Admitted bool
	Used     int64
	// Limit is nil if there is none.
	Limit *int64
	// Created tells whether this call made the entry. It is nil from a sidecar too old to tell.
	Created *bool
	// NearLimit tells that the key has used its Counter's warnAt.
	NearLimit bool
	// OverLimit tells, under enforcement Observe, that the limit would have refused the call.
	OverLimit bool
	// ResetsIn is set if the Counter has a period.
	ResetsIn *time.Duration
}

// Usage is the count of a key.
type Usage struct {
	// Used is a quota's larger count, a tally's total, or the last number that a sequence gave.
	Used       int64
	BestEffort int64
	Eventual   int64
	// Limit is nil if there is none.
	Limit *int64
	Plan  string
	// PlanRemoved tells that the Counter no longer declares Plan, so the key has the Counter's limit.
	PlanRemoved bool
	// ResetsIn is set if the Counter has a period.
	ResetsIn *time.Duration
}

// Entry is one resource that a quota counts.
type Entry struct {
	ID     string
	Amount int64
	// LapsesIn is set while the entry is a reservation.
	LapsesIn *time.Duration
}

// An AddOption is a setting of an add.
type AddOption func(*pb.AddRequest)

// Amount sets how much the resource counts: 1 by default.
func Amount(amount int64) AddOption {
	return func(request *pb.AddRequest) { request.Amount = &amount }
}

// TTL makes the entry a reservation, which lapses after this long unless it is confirmed.
func TTL(ttl time.Duration) AddOption {
	return func(request *pb.AddRequest) { request.Ttl = durationpb.New(ttl) }
}

// Add counts one resource of a quota, if it fits. It is idempotent on the id.
func (c *Client) Add(ctx context.Context, counter, key, id string, options ...AddOption) (Admission, error) {
	return c.add(ctx, addRequest(counter, key, id, options))
}

// Remove stops counting one resource. It is false if there was no such entry.
func (c *Client) Remove(ctx context.Context, counter, key, id string) (bool, error) {
	reply, err := call(ctx, c, c.counters.Remove, &pb.RemoveRequest{Counter: counter, Key: key, Id: id}, "")
	return reply.GetRemoved(), err
}

// RemoveReservation is [Client.Remove] for an entry that has not been confirmed, and no other.
func (c *Client) RemoveReservation(ctx context.Context, counter, key, id string) (bool, error) {
	request := &pb.RemoveRequest{Counter: counter, Key: key, Id: id, ReservationOnly: true}
	reply, err := call(ctx, c, c.counters.Remove, request, "")
	return reply.GetRemoved(), err
}

// Confirm makes a reservation permanent. It is false if that has lapsed, and so is not counted.
func (c *Client) Confirm(ctx context.Context, counter, key, id string) (bool, error) {
	reply, err := call(ctx, c, c.counters.Confirm, &pb.ConfirmRequest{Counter: counter, Key: key, Id: id}, "")
	return reply.GetStatus() == pb.ConfirmStatus_CONFIRM_STATUS_CONFIRMED, err
}

// Get reads a key of any type of counter.
func (c *Client) Get(ctx context.Context, counter, key string, options ...ReadOption) (Usage, error) {
	at, needs := periodOf(options)
	reply, err := call(ctx, c, c.counters.Get, &pb.GetRequest{Counter: counter, Key: key, At: at}, needs)
	if err != nil {
		return Usage{}, err
	}
	return Usage{reply.Used, reply.BestEffort, reply.Eventual, reply.Limit, reply.Plan, reply.PlanRemoved, readOptional(reply.ResetsIn)}, nil
}

// Entries yields every entry of a quota's key. An error is the last that it yields.
func (c *Client) Entries(ctx context.Context, counter, key string, options ...ReadOption) iter.Seq2[Entry, error] {
	at, needs := periodOf(options)
	return pages(func(token string) ([]Entry, string, error) {
		request := &pb.CounterServiceListRequest{Counter: counter, Key: key, PageToken: token, At: at}
		page, err := call(ctx, c, c.counters.List, request, needs)
		return convert(page.GetEntries(), readEntry), page.GetNextPageToken(), err
	})
}

// Increment adds a signed amount to a tally. It is sent once, since a second send could count twice.
func (c *Client) Increment(ctx context.Context, counter, key string, amount int64) error {
	request := &pb.IncrementRequest{Counter: counter, Key: key, Amount: &amount}
	_, err := callOnce(ctx, c, c.counters.Increment, request, "")
	return err
}

// Next takes count numbers in a row from a sequence, and gives the first. A retry leaves a gap.
func (c *Client) Next(ctx context.Context, counter, key string, count int64) (int64, error) {
	reply, err := call(ctx, c, c.counters.Next, &pb.NextRequest{Counter: counter, Key: key, Count: &count}, "")
	return reply.GetFirst(), err
}

func addRequest(counter, key, id string, options []AddOption) *pb.AddRequest {
	request := &pb.AddRequest{Counter: counter, Key: key, Id: id}
	for _, option := range options {
		option(request)
	}
	return request
}

func (c *Client) add(ctx context.Context, request *pb.AddRequest) (Admission, error) {
	reply, err := call(ctx, c, c.counters.Add, request, "")
	if err != nil {
		return Admission{}, err
	}
	return readAdmission(reply), nil
}

func readAdmission(r *pb.AddResponse) Admission {
	admitted := r.Status == pb.AddStatus_ADD_STATUS_ADMITTED
	return Admission{admitted, r.Used, r.Limit, r.Created, r.GetNearLimit(), r.GetOverLimit(), readOptional(r.ResetsIn)}
}

func readEntry(entry *pb.Entry) Entry {
	return Entry{entry.Id, entry.Amount, readOptional(entry.LapsesIn)}
}

func readOptional(message *durationpb.Duration) *time.Duration {
	if message == nil {
		return nil
	}
	duration := message.AsDuration()
	return &duration
}

func pages[Item any](read func(token string) ([]Item, string, error)) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for token := ""; ; {
			items, next, err := read(token)
			if err != nil {
				var none Item
				yield(none, err)
				return
			}
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
			if token = next; token == "" {
				return
			}
		}
	}
}
