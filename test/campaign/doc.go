// Package campaign holds the fault campaign, which docs/development/faults.md describes.
//
// Bounds on time are checked on a virtual clock in every run. Real processes are held to
// them only with -long, which needs a quiet machine; without it they must still keep
// every promise that a busy machine cannot excuse.
package campaign
