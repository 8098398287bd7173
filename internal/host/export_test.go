package host

var CheckExpendable = checkExpendable
