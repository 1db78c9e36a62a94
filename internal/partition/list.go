package partition

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// ParseList reads partition numbers and inclusive ranges, such as "0,2-5". It returns
// each number once, in ascending order.
func ParseList(text string) ([]int, error) {
	var listed [Max]bool
	for item := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
		last, lastErr := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
		if firstErr != nil || lastErr != nil || first > last || last >= Max {
			return nil, fmt.Errorf("%.40q is not a partition's number from 0 to %d, or a range such as 2-5", item, Max-1)
		}
		for i := first; i <= last; i++ {
			listed[i] = true
		}
	}
	var list []int
	for i, ok := range &listed {
		if ok {
			list = append(list, i)
		}
	}
	return list, nil
}

// FormatList reverses [ParseList].
func FormatList(list []int) string {
	list = slices.Sorted(slices.Values(list))
	var items []string
	for len(list) > 0 {
		n := 1
		for n < len(list) && list[n] == list[0]+n {
			n++
		}
		item := strconv.Itoa(list[0])
		if n > 1 {
			item += "-" + strconv.Itoa(list[n-1])
		}
		items, list = append(items, item), list[n:]
	}
	return strings.Join(items, ",")
}
