package tallylock

import (
	"context"
	"iter"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"tallylock.dev/tallylock/internal/pb"
)

// KeyUsage is one key of a quota. Its fields are as in [Usage].
type KeyUsage struct {
	Key         string
	Used        int64
	Limit       *int64
	Plan        string
	PlanRemoved bool
}

// Addition is one add of [Client.AddAll].
type Addition struct {
	Counter, Key, ID string
	Options          []AddOption
}

// A ReadOption is a setting of a read.
type ReadOption struct{ at time.Time }

// At reads the period in which this time lies, in place of the present one.
func At(at time.Time) ReadOption { return ReadOption{at} }

// AddAll makes up to 10 adds, all or none. The results are in the order of the adds.
func (c *Client) AddAll(ctx context.Context, adds ...Addition) (admitted bool, results []Admission, err error) {
	requests := convert(adds, func(a Addition) *pb.AddRequest { return addRequest(a.Counter, a.Key, a.ID, a.Options) })
	reply, err := call(ctx, c, c.counters.AddAll, &pb.AddAllRequest{Adds: requests}, "AddAll")
	return reply.GetStatus() == pb.AddStatus_ADD_STATUS_ADMITTED, convert(reply.GetResults(), readAdmission), err
}

// Resize sets an entry's amount. Growth must fit.
func (c *Client) Resize(ctx context.Context, counter, key, id string, amount int64) (Admission, error) {
	r, err := call(ctx, c, c.counters.Resize, &pb.ResizeRequest{Counter: counter, Key: key, Id: id, Amount: amount}, "Resize")
	if err != nil {
		return Admission{}, err
	}
	return readAdmission(&pb.AddResponse{Status: r.Status, Used: r.Used, Limit: r.Limit, Created: r.Created,
		NearLimit: r.NearLimit, OverLimit: r.OverLimit, ResetsIn: r.ResetsIn}), nil
}

// ConfirmAmount is [Client.Confirm] with the final amount. A larger one that does not fit is a
// [*LimitError], and leaves the reservation as it was.
func (c *Client) ConfirmAmount(ctx context.Context, counter, key, id string, amount int64) (bool, error) {
	request := &pb.ConfirmRequest{Counter: counter, Key: key, Id: id, Amount: &amount}
	reply, err := call(ctx, c, c.counters.Confirm, request, "ConfirmAmount")
	if reply.GetStatus() != pb.ConfirmStatus_CONFIRM_STATUS_LIMIT_REACHED {
		return reply.GetStatus() == pb.ConfirmStatus_CONFIRM_STATUS_CONFIRMED, err
	}
	usage, err := c.Get(ctx, counter, key)
	if err != nil {
		return false, err
	}
	return false, limitError(counter, key, usage.Used, usage.Limit, usage.ResetsIn)
}

// SetPlan puts a key on one of its Counter's plans.
func (c *Client) SetPlan(ctx context.Context, counter, key, plan string) (Usage, error) {
	if plan == "" {
		return Usage{}, invalid("the plan is empty; give a name, or call ClearLimit")
	}
	return c.setLimit(ctx, &pb.SetLimitRequest{Counter: counter, Key: key, Plan: plan})
}

// SetLimit gives a key of an adjustable Counter a limit of its own.
func (c *Client) SetLimit(ctx context.Context, counter, key string, limit int64) (Usage, error) {
	return c.setLimit(ctx, &pb.SetLimitRequest{Counter: counter, Key: key, Limit: &limit})
}

// ClearLimit returns a key to its Counter's limit.
func (c *Client) ClearLimit(ctx context.Context, counter, key string) (Usage, error) {
	return c.setLimit(ctx, &pb.SetLimitRequest{Counter: counter, Key: key})
}

// Keys yields every key of a quota. An error is the last that it yields.
func (c *Client) Keys(ctx context.Context, counter string, options ...ReadOption) iter.Seq2[KeyUsage, error] {
	at, _ := periodOf(options)
	read := func(k *pb.KeyUsage) KeyUsage { return KeyUsage{k.Key, k.Used, k.Limit, k.Plan, k.PlanRemoved} }
	return pages(func(token string) ([]KeyUsage, string, error) {
		page, err := call(ctx, c, c.counters.ListKeys, &pb.ListKeysRequest{Counter: counter, PageToken: token, At: at}, "Keys")
		return convert(page.GetKeys(), read), page.GetNextPageToken(), err
	})
}

func (c *Client) setLimit(ctx context.Context, request *pb.SetLimitRequest) (Usage, error) {
	r, err := call(ctx, c, c.counters.SetLimit, request, "SetLimit")
	if err != nil {
		return Usage{}, err
	}
	return Usage{r.Used, r.BestEffort, r.Eventual, r.Limit, r.Plan, r.PlanRemoved, readOptional(r.ResetsIn)}, nil
}

func periodOf(options []ReadOption) (at *timestamppb.Timestamp, needs string) {
	for _, option := range options {
		at, needs = timestamppb.New(option.at), "At"
	}
	return at, needs
}
