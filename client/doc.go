// Package client connects a program to a Tarn cluster.
//
// [Dial] returns a [Client], which runs strictly serializable transactions on
// tables of ordered keys and values. There are two ways to run one:
//
//   - [Client.Update] and [Client.View] run a function in a [Tx], through which
//     it reaches each [Table], as on an embedded node.
//   - [Client.Do] sends a list of [Op] in one request, which is fastest.
//     [Client.Get], [Client.Put] and [Client.Delete] do that for one row.
//
// Large objects lie outside transactions. [Client.PutBlob] and [Client.GetBlob]
// stream them whole, and a [Blob] reads and writes one in place.
//
// Two caches are optional: one of rows in memory ([RowCacheOptions]), and a [BlobCache] on a local disk.
//
// # Failures
//
// The client finds the cluster's other nodes, moves to another when one fails,
// and repeats a transaction that loses a conflict. When a commit is cut off it
// finds out what happened, so that no transaction is applied twice. It keeps
// trying until the context ends: give each call a deadline.
package client
