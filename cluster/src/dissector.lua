local WORD = 16
-- Wireshark has taken the addresses and the EtherType from the first word.
local HEADER_AT = 2

local moneta = Proto("moneta", "Moneta QuickSAN")
local fields = {
    version = ProtoField.uint16("moneta.version", "version"),
    payload = ProtoField.bytes("moneta.payload", "payload"),
    crc = ProtoField.uint32("moneta.crc", "crc", base.HEX),
}
for _, field in ipairs(HEADER) do
    if field.width > 32 then
        fields[field.name] = ProtoField.uint64("moneta." .. field.name, field.name, base.HEX)
    else
        fields[field.name] = ProtoField.uint32("moneta." .. field.name, field.name, base.DEC, NAMES[field.name])
    end
end
moneta.fields = fields

function moneta.dissector(bytes, packet, root)
    packet.cols.protocol = "Moneta"
    local tree = root:add(moneta, bytes())
    if bytes:len() < HEADER_AT + 3 * WORD or bytes(0, 2):le_uint() ~= VERSION then
        packet.cols.info = "Too short, or of another version"
        return
    end
    tree:add_le(fields.version, bytes(0, 2))

    local values = {}
    for _, field in ipairs(HEADER) do
        local half = bytes(HEADER_AT + (field.offset < 64 and 0 or 8), 8)
        local value = half:le_uint64():lshift(64 - field.offset % 64 - field.width):rshift(64 - field.width)
        if field.name == "length" then
            value = value + 1
        end
        values[field.name] = value:tonumber()
        tree:add(fields[field.name], half, field.width > 32 and value or value:tonumber())
    end

    local kind, trailer = NAMES.kind[values.kind], bytes:len() - WORD
    local start = HEADER_AT + WORD + values.skew
    if (kind == "Write" or kind == "Set" or kind == "Data") and start + values.length <= trailer then
        tree:add(fields.payload, bytes(start, values.length))
    end
    tree:add_le(fields.crc, bytes(trailer, 4))

    local what = string.format("%d bytes at 0x%x", values.length, values.address)
    if kind == "Get" or kind == "Set" then
        what = NAMES.item[values.address] or string.format("item 0x%x", values.address)
    end
    packet.cols.info = string.format("%s %s, number %d, epoch %d", kind, what, values.number, values.epoch)
end

DissectorTable.get("ethertype"):add(ETHER_TYPE, moneta)
