package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/tarn-db/tarn/internal/security"
)

func certsCommand() *cobra.Command {
	const day = 24 * time.Hour
	var (
		dir, role, name string
		hosts           []string
		days            uint16
		renew           bool
	)
	cmd := &cobra.Command{
		Use:   "certs",
		Short: "Make a cluster's certificate authority and certificates",
		Long: `Makes the cluster's authority in --dir, unless it is there, and a directory with
a certificate for each role: node, admin and client. Give such a directory to
--tls. Keep ca.key away from the nodes; only this command needs it.`,
		Example: `  tarn certs --dir certs
  tarn certs --dir certs --role client --name billing
  tarn certs --dir certs --renew`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			requests := security.Standard()
			if role != "" {
				only, err := security.ParseRole(role)
				if err != nil {
					return err
				}
				requests = []security.Request{{Name: cmp.Or(name, role), Role: only}}
			} else if name != "" {
				return errors.New("--name needs --role node, admin or client")
			}
			for i := range requests {
				requests[i].Hosts, requests[i].Validity, requests[i].Renew = hosts, time.Duration(days)*day, renew
			}
			if err := security.Issue(dir, requests...); err != nil {
				return err
			}
			for _, r := range requests {
				fmt.Fprintf(cmd.OutOrStdout(), "%-6s --tls %s\n", r.Role, filepath.Join(dir, r.Name))
			}
			return nil
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&dir, "dir", "certs", "the authority's `DIR`")
	flags.StringVar(&role, "role", "", "issue only one certificate: node, admin or client")
	flags.StringVar(&name, "name", "", "its holder and directory (default: the role)")
	flags.StringSliceVar(&hosts, "host", nil, "host names and addresses to put in node certificates, for tools that check them")
	flags.Uint16Var(&days, "days", uint16(security.DefaultValidity/day), "how long certificates last")
	flags.BoolVar(&renew, "renew", false, "replace certificates that exist")
	return cmd
}
