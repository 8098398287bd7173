package wire

import (
	"github.com/tarn-db/tarn/internal/codec"
	"github.com/tarn-db/tarn/internal/page"
	"github.com/tarn-db/tarn/internal/volume"
)

// Token names a stretch of time in which the leader does not know what version
// of a page the disk holds. One read of the disk in that stretch settles it (C8).
type Token uint64

// Version is the newest committed version of a page: LSN, or if there is a
// token, the higher of LSN and what the disk holds.
type Version struct {
	LSN   page.LSN
	Token Token
}

func (m *Version) Code(c *codec.Coder) {
	codec.Int(c, &m.LSN)
	codec.Int(c, &m.Token)
}

// Epoch numbers the tenures of ownership. Zero is no owner.
type Epoch uint64

// Place is where on the volume a page is written and read.
type Place struct {
	Block  volume.Block
	Former volume.Block // may still hold the newest version, while the page goes home
}

func (m *Place) Code(c *codec.Coder) {
	codec.Int(c, &m.Block)
	codec.Int(c, &m.Former)
}

// Want describes the copy that a member has of a page that it asks for.
type Want struct {
	Have   page.LSN
	Cached bool
	Local  bool // the page is in one of its regions
}

func (m *Want) Code(c *codec.Coder) {
	codec.Int(c, &m.Have)
	c.Flags(&m.Cached, &m.Local)
}

// Satisfied reports whether that copy is surely version v.
func (w Want) Satisfied(v Version) bool { return w.Cached && v.Token == 0 && w.Have >= v.LSN }

// Source says where a page will come from.
type Source uint8

// The sources.
const (
	NoSource Source = iota // the member has it
	FromPeer
	FromDisk
	sources
)

// Fetch asks for a page again, under a lock or lease already held.
type Fetch struct {
	Page    page.ID
	Want    Want
	NotDisk bool // the disk did not have it, so try every peer first
}

func (m *Fetch) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	m.Want.Code(c)
	c.Flags(&m.NotDisk)
}

// Supply tells a member which version it needs, and how it will get it.
type Supply struct {
	Page    page.ID
	Version Version
	Source  Source
	Place   Place
}

func (m *Supply) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	m.Version.Code(c)
	codec.Below(c, &m.Source, sources)
	m.Place.Code(c)
}

// Ship asks a member to send its copy to another.
type Ship struct {
	Page      page.ID
	Version   Version
	To        int
	Local     bool // to the receiver
	ForUpdate bool
}

func (m *Ship) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	m.Version.Code(c)
	codec.Below(c, &m.To, volume.MaxSlots)
	c.Flags(&m.Local, &m.ForUpdate)
}

// Miss answers a Ship that the member cannot serve.
type Miss struct {
	Ship
}

func (m *Miss) Code(c *codec.Coder) { m.Ship.Code(c) }

// Image is a durable version of a page, from peer to peer. Its header tells which.
type Image struct {
	Data          []byte
	Settles       Token // that this version is known to be new enough for
	ForUpdate     bool
	SenderOwns    bool
	LocalToSender bool
	PassesCustody bool // for the receiver's replacement policy
	Guest         bool // nobody asked for it: it is the sender's victim
}

func (m *Image) Code(c *codec.Coder) {
	c.Bytes(&m.Data)
	codec.Int(c, &m.Settles)
	c.Flags(&m.ForUpdate, &m.SenderOwns, &m.LocalToSender, &m.PassesCustody, &m.Guest)
}

// AskRoom asks a peer how many guests it would take.
type AskRoom struct {
	From int
}

func (m *AskRoom) Code(c *codec.Coder) { codec.Below(c, &m.From, volume.MaxSlots) }

// Room answers AskRoom.
type Room struct {
	From  int
	Pages int
}

func (m *Room) Code(c *codec.Coder) {
	codec.Below(c, &m.From, volume.MaxSlots)
	codec.Int(c, &m.Pages)
}

// Passed says that a member has sent a version to a peer as a guest.
type Passed struct {
	PageVersion
	To int
}

func (m *Passed) Code(c *codec.Coder) {
	m.PageVersion.Code(c)
	codec.Below(c, &m.To, volume.MaxSlots)
}

// Have says that a member caches a version, and which token that settles.
type Have struct {
	Page    page.ID
	Version Version
}

func (m *Have) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	m.Version.Code(c)
}

// Claim asks for the ownership of a page.
type Claim struct {
	Page page.ID
	Want Want
}

func (m *Claim) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	m.Want.Code(c)
}

// Surrender asks the owner to freeze a page and to send it on, unless the next owner has it.
type Surrender struct {
	Page  page.ID
	Epoch Epoch
	To    int
	Want  Want
}

func (m *Surrender) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Epoch)
	codec.Below(c, &m.To, volume.MaxSlots)
	m.Want.Code(c)
}

// Yield says that the owner has finished its writes of a page and frozen it (C4).
type Yield struct {
	Page    page.ID
	Epoch   Epoch
	LSN     page.LSN
	Shipped SlotSet
	Newest  bool
	Dirty   bool
	Cached  bool
}

func (m *Yield) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Epoch)
	codec.Int(c, &m.LSN)
	codec.Int(c, &m.Shipped)
	c.Flags(&m.Newest, &m.Dirty, &m.Cached)
}

// Owned tells a member that Raft has made it a page's owner.
type Owned struct {
	Supply
	Epoch Epoch
	Dirty bool
}

func (m *Owned) Code(c *codec.Coder) {
	m.Supply.Code(c)
	codec.Int(c, &m.Epoch)
	c.Flags(&m.Dirty)
}

// Moved tells the old owner that its tenure is over.
type Moved struct {
	Page  page.ID
	Epoch Epoch
}

func (m *Moved) Code(c *codec.Coder) {
	codec.Int(c, &m.Page)
	codec.Int(c, &m.Epoch)
}

// Clean asks that a version of a page be on the disk, whoever owns it now (L3).
type Clean struct {
	PageVersion
}

func (m *Clean) Code(c *codec.Coder) { m.PageVersion.Code(c) }

// Flush passes a Clean on to the owner.
type Flush struct {
	PageVersion
	Creditors SlotSet
}

func (m *Flush) Code(c *codec.Coder) {
	m.PageVersion.Code(c)
	codec.Int(c, &m.Creditors)
}

// Flushed answers Flush, with the version that the disk holds.
type Flushed struct{ Flush }

// Cleaned says that the disk holds at least that version.
type Cleaned struct {
	PageVersion
}

func (m *Cleaned) Code(c *codec.Coder) { m.PageVersion.Code(c) }
