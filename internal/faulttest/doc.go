// Package faulttest breaks clusters on purpose. It holds only tests.
//
// The fault suite (suite_test.go) runs real tarn processes. A nemesis kills,
// stops and parts them while clients run transactions, and the clients' history
// must then be strictly serializable, with every acknowledged commit in place:
//
//	go test ./internal/faulttest -run Suite -duration 30m -timeout 1h
//
// The TestFailure tests each stage one failure that has hurt other systems.
// docs/guarantees.md says what they all establish.
package faulttest
