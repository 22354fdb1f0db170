// Command history-judge asks Porcupine whether the history of a fault run is linearizable.
//
// It reads the JSON of ../history.ts from standard input, and prints a verdict for each object.
package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

const patience = time.Minute

// call is one operation as its caller saw it. Times are in microseconds.
type call struct {
	Op   string `json:"op"`
	From int64  `json:"from"`
	// Until is absent when the operation may take effect at any later time.
	Until   *int64 `json:"until"`
	ID      string `json:"id"`
	Number  int64  `json:"number"`
	Removed *bool  `json:"removed"`
}

type object struct {
	Model string `json:"model"`
	Limit int64  `json:"limit"`
	Calls []call `json:"calls"`
}

func judge(subject object) (porcupine.CheckResult, error) {
	model, err := modelOf(subject)
	if err != nil {
		return porcupine.Unknown, err
	}
	operations := make([]porcupine.Operation, len(subject.Calls))
	for at, each := range subject.Calls {
		operations[at] = porcupine.Operation{Input: each, Call: each.From, Return: math.MaxInt64}
		if each.Until != nil {
			operations[at].Return = *each.Until
		}
	}
	return porcupine.CheckOperationsTimeout(model, operations, patience), nil
}

func run() error {
	var history map[string]object
	if err := json.NewDecoder(os.Stdin).Decode(&history); err != nil {
		return fmt.Errorf("reading the history: %w", err)
	}
	verdicts := map[string]porcupine.CheckResult{}
	for name, subject := range history {
		verdict, err := judge(subject)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		verdicts[name] = verdict
	}
	return json.NewEncoder(os.Stdout).Encode(verdicts)
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
