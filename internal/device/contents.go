package device

import (
	"bytes"
	"slices"
)

// inspected is how much of each end of a device Contents reads. File systems,
// partition tables and RAID labels all leave a mark there.
const inspected = 1 << 20

var signatures = []struct {
	offset      int
	magic, name string
}{
	{1080, "\x53\xef", "an ext2, ext3 or ext4 file system"},
	{0, "XFSB", "an XFS file system"},
	{65600, "_BHRfS_M", "a Btrfs file system"},
	{3, "NTFS    ", "an NTFS file system"},
	{0, "LUKS\xba\xbe", "a LUKS container"},
	{512, "LABELONE", "an LVM physical volume"},
	{4086, "SWAPSPACE2", "swap space"},
	{512, "EFI PART", "a GPT partition table"},
	{4096, "EFI PART", "a GPT partition table"},
	{510, "\x55\xaa", "a partition table or a FAT file system"},
}

// Contents names what a device seems to hold, or returns "" if it looks blank.
func Contents(dev Device) (string, error) {
	size, err := dev.Size()
	if err != nil || size == 0 {
		return "", err
	}
	whole := size / Sector * Sector
	head, tail := Buffer(int(min(whole, inspected))), Buffer(int(min(whole, inspected)))
	if err := dev.Read(head, 0); err != nil {
		return "", err
	}
	if err := dev.Read(tail, whole-int64(len(tail))); err != nil {
		return "", err
	}
	for _, s := range signatures {
		if s.offset < len(head) && bytes.HasPrefix(head[s.offset:], []byte(s.magic)) {
			return s.name, nil
		}
	}
	nonZero := func(b byte) bool { return b != 0 }
	if whole == 0 || slices.ContainsFunc(head, nonZero) || slices.ContainsFunc(tail, nonZero) {
		return "data", nil
	}
	return "", nil
}
